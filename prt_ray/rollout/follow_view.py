"""A picture of a MuJoCo robot that follows all of it, and shows a push as an arrow.

It draws from its own copy of the model and the pose, so filming cannot disturb the simulation.
"""

import copy
import importlib
import math
from typing import Any

import mujoco
import numpy as np

from prt_ray.subjects.simulators import root_body

WIDTH, HEIGHT = 640, 480
_SHOWN_GROUPS = 3
"""MuJoCo draws the geom groups below this one. Models keep their collision shapes above it."""
_HIDDEN_GROUP = 5
_LEFT, _RIGHT, _MIDDLE = (0.2, 0.45, 0.85, 1), (0.95, 0.65, 0.15, 1), (0.5, 0.53, 0.58, 1)
_ARROW = (0.9, 0.1, 0.1, 1)
_SHAPES = mujoco.mjtGeom


class FollowView:
    """`backend` is a MUJOCO_GL that works. The camera looks across the angle `direction`."""

    def __init__(self, model: Any, data: Any, backend: str, direction: float) -> None:
        self._source = data
        self._model = model = copy.copy(model)
        self._data = mujoco.MjData(model)
        self._root = root = root_body(model) or 0
        self._bodies = np.flatnonzero(model.body_rootid == model.body_rootid[root])
        self._geoms = np.flatnonzero(np.isin(model.geom_bodyid, self._bodies))
        self._pose()
        centre, self._size = self._bounds()
        self._offset = centre - self._data.subtree_com[root] * [1, 1, 0]
        self._radius = self._size
        self._colours = {body: self._colour(body) for body in self._bodies.tolist()}
        is_shown = (model.geom_group < _SHOWN_GROUPS) & (model.geom_rgba[:, 3] > 0)
        drawn = np.isin(self._bodies, model.geom_bodyid[is_shown])
        self._is_skeleton = drawn.mean() < 0.5
        self._restyle()

        self._camera = mujoco.MjvCamera()
        self._camera.azimuth, self._camera.elevation = math.degrees(direction) + 110, -15
        self._scene = mujoco.MjvScene(model, model.ngeom + 4 * model.nbody + 2000)
        self._scene.flags[mujoco.mjtRndFlag.mjRND_REFLECTION] = False  # it doubles the time
        # mujoco.Renderer would use the backend that was chosen when mujoco was first imported.
        module = backend if backend in ("egl", "osmesa", "cgl") else "glfw"
        self._gl = importlib.import_module(f"mujoco.{module}").GLContext(WIDTH, HEIGHT)
        self._gl.make_current()
        self._context = mujoco.MjrContext(model, mujoco.mjtFontScale.mjFONTSCALE_100)
        mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN, self._context)

    def follow(self) -> None:
        """Take the present pose, and move the camera after it."""
        self._pose()
        self._aim()

    def frame(self, push: tuple[float, float] | None) -> np.ndarray:
        """The present pose. `push` is a speed and a direction to draw."""
        self.follow()
        everything, usual = mujoco.mjtCatBit.mjCAT_ALL, mujoco.MjvOption()
        mujoco.mjv_updateScene(
            self._model, self._data, usual, None, self._camera, everything, self._scene
        )
        if self._is_skeleton:
            self._draw_skeleton()
        if push:
            self._draw_push(*push)
        pixels, viewport = (
            np.empty((HEIGHT, WIDTH, 3), np.uint8),
            mujoco.MjrRect(0, 0, WIDTH, HEIGHT),
        )
        self._gl.make_current()
        mujoco.mjr_render(viewport, self._scene, self._context)
        mujoco.mjr_readPixels(pixels, None, viewport, self._context)
        return pixels[::-1]

    def close(self) -> None:
        self._gl.make_current()
        self._context.free()
        self._gl.free()

    def _pose(self) -> None:
        for name in ("qpos", "mocap_pos", "mocap_quat"):
            getattr(self._data, name)[:] = getattr(self._source, name)
        for stage in ("kinematics", "comPos", "camlight", "flex", "tendon"):
            getattr(mujoco, f"mj_{stage}")(self._model, self._data)

    def _bounds(self) -> tuple[np.ndarray, float]:
        """The centre and radius of a sphere that holds the whole robot."""
        data, bodies = self._data, self._bodies
        # The skeleton reaches as far beyond a body's centre of mass as that lies from its joint.
        tips = 2 * data.xipos[bodies] - data.xpos[bodies]
        points = np.vstack([data.geom_xpos[self._geoms], data.xpos[bodies], tips])
        radii = np.zeros((len(points), 1))
        radii[: len(self._geoms), 0] = self._model.geom_rbound[self._geoms]
        centre = ((points - radii).min(axis=0) + (points + radii).max(axis=0)) / 2
        return centre, max((np.linalg.norm(points - centre, axis=1) + radii[:, 0]).max(), 0.01)

    def _aim(self) -> None:
        centre, radius = self._bounds()
        # It keeps pace with the centre of mass, and otherwise moves slowly and never zooms in, so
        # that the gait does not shake it.
        ground = self._data.subtree_com[self._root] * [1, 1, 0]
        self._offset += 0.2 * (centre - ground - self._offset)
        self._camera.lookat[:] = ground + self._offset
        self._radius = max(self._radius, radius + math.dist(centre, self._camera.lookat))
        half_view = math.radians(self._model.vis.global_.fovy) / 2
        self._camera.distance = max(1.2 * self._size, 1.05 * self._radius) / math.sin(half_view)

    def _restyle(self) -> None:
        model = self._model
        model.vis.global_.offwidth, model.vis.global_.offheight = WIDTH, HEIGHT
        model.vis.quality.shadowsize = min(model.vis.quality.shadowsize, 2048)
        model.vis.headlight.ambient[:] = np.maximum(model.vis.headlight.ambient, 0.3)
        # A plane has no edge for the physics, so a fast robot runs off the part that is drawn.
        for plane in np.flatnonzero(model.geom_type == _SHAPES.mjGEOM_PLANE):
            size, material = model.geom_size[plane, :2], model.geom_matid[plane]
            if size.all() and material >= 0 and not model.mat_texuniform[material]:
                model.mat_texrepeat[material] /= size
            size[:] = 0
        # Many models have each mesh twice, to be seen and to collide, and meshes are slow to draw.
        meshes = set()
        for geom in self._geoms:
            place = (*model.geom_pos[geom], *model.geom_quat[geom])
            mesh = (model.geom_bodyid[geom], model.geom_dataid[geom], place)
            if self._is_skeleton:
                model.geom_group[geom], model.geom_matid[geom] = 0, -1
                model.geom_rgba[geom] = self._colours[model.geom_bodyid[geom]]
            elif model.geom_dataid[geom] >= 0 and model.geom_group[geom] < _SHOWN_GROUPS:
                if mesh in meshes:
                    model.geom_group[geom] = _HIDDEN_GROUP
                meshes.add(mesh)

    def _colour(self, body: int) -> tuple[float, ...]:
        """By the side that it starts on, so that the legs can be told apart."""
        data, root = self._data, self._root
        to_the_left = (data.xipos[body] - data.xpos[root]) @ data.xmat[root].reshape(3, 3)[:, 1]
        if abs(to_the_left) < 0.05 * self._size:
            return _MIDDLE
        return _LEFT if to_the_left > 0 else _RIGHT

    def _draw_skeleton(self) -> None:
        """A bone from each body to its parent, and an ellipsoid for each that has no shape."""
        model, data = self._model, self._data
        for body, colour in self._colours.items():
            if (parent := model.body_parentid[body]) in self._colours:
                ends = data.xpos[parent], data.xpos[body]
                self._connect(_SHAPES.mjGEOM_CAPSULE, 0.03 * self._size, *ends, colour)
            if not model.body_geomnum[body] and (mass := model.body_mass[body]):
                # The solid ellipsoid that has the body's mass and inertia, a little slimmer.
                inertia = model.body_inertia[body]
                axes = 0.8 * np.sqrt(np.maximum(2.5 * (inertia.sum() - 2 * inertia) / mass, 1e-6))
                self._add(
                    _SHAPES.mjGEOM_ELLIPSOID, axes, data.xipos[body], data.ximat[body], colour
                )

    def _draw_push(self, speed: float, direction: float) -> None:
        """It points at the root from behind, and grows with the speed up to 2 m/s."""
        along = self._size * np.array([math.cos(direction), math.sin(direction), 0])
        tip = self._data.xpos[self._root] - 0.25 * along
        tail = tip - (0.45 + 0.25 * min(speed, 2)) * along
        # MuJoCo draws an arrow half as long as its two ends lie apart.
        self._connect(_SHAPES.mjGEOM_ARROW, 0.05 * self._size, tail, 2 * tip - tail, _ARROW)

    def _connect(self, shape: Any, width: float, start: Any, end: Any, colour: Any) -> None:
        geom = self._add(shape, np.zeros(3), start, np.eye(3).ravel(), colour)
        mujoco.mjv_connector(geom, shape, width, start, end)

    def _add(self, shape: Any, size: Any, position: Any, rotation: Any, colour: Any) -> Any:
        geom = self._scene.geoms[self._scene.ngeom]
        mujoco.mjv_initGeom(geom, shape, size, position, rotation, np.array(colour, np.float32))
        geom.category = mujoco.mjtCatBit.mjCAT_DYNAMIC  # so that it casts a shadow
        self._scene.ngeom += 1
        return geom
