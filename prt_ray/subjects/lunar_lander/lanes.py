"""Lunar Lander lanes: Gymnasium's own Box2D worlds, with engines and scores done for all at once.

Much of Gymnasium's step is NumPy on single numbers. Each sum here keeps the order of its
sums, or the bits would differ.
"""

import math
from typing import Any

import numpy as np
from gymnasium.envs.box2d import lunar_lander as spec

from prt_ray.subjects.lanes import BareLanes, LanePlan
from prt_ray.subjects.lunar_lander import CRASH_REWARD

HALF_WIDTH, HALF_HEIGHT = spec.VIEWPORT_W / spec.SCALE / 2, spec.VIEWPORT_H / spec.SCALE / 2
SOLVER = (1 / spec.FPS, 180, 60)
"""The time step, and the iterations for velocities and for positions."""
SIDE_ENGINE_LEVER = 17
"""Gymnasium takes this across, and SIDE_ENGINE_HEIGHT up."""
LANDING_REWARD = 100


class LanderLanes(BareLanes):
    def __init__(self, plan: LanePlan) -> None:
        super().__init__(plan)
        self._poses = np.zeros((self.width, 4))
        self._potentials = np.zeros(self.width)
        self._noise = np.empty(0)

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        super().start(lane, case, max_steps)
        self._poses[lane], self._potentials[lane] = _pose(self.env.lander), self.env.prev_shaping
        if not self._noise.size:
            # Every episode has the same seed, and so the same two draws at each step.
            draws = self.env.np_random.uniform(-1, 1, (self._plan.max_steps, 2))
            self._noise = draws / spec.SCALE

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        up, across = actions.clip(-1, 1).astype(float).T
        main = np.where(up > 0, (up + 1) * 0.5, 0)
        side = np.where(abs(across) > 0.5, abs(across), 0)
        thrusts = _thrusts(
            self._poses[live], self._noise[self._steps[live]], main, side, np.sign(across)
        )
        readings = [
            _fly(self._envs[lane], thrust)
            for lane, thrust in zip(live.tolist(), thrusts.tolist(), strict=True)
        ]
        columns = np.array(readings).T
        self._poses[live] = columns[:4].T
        x, y, _, _, vx, vy, angle, spin, left, right, has_crashed, is_awake = columns

        x = (x - HALF_WIDTH) / HALF_WIDTH
        y = (y - (self.env.helipad_y + spec.LEG_DOWN / spec.SCALE)) / HALF_HEIGHT
        vx, vy = vx * HALF_WIDTH / spec.FPS, vy * HALF_HEIGHT / spec.FPS
        seen = np.array([x, y, vx, vy, angle, 20 * spin / spec.FPS, left, right], np.float32).T
        distance, speed = np.sqrt(x * x + y * y), np.sqrt(vx * vx + vy * vy)
        potentials = -100 * distance - 100 * speed - 100 * abs(angle) + 10 * left + 10 * right
        rewards = potentials - self._potentials[live] - main * 0.3 - side * 0.03
        self._potentials[live] = potentials
        is_lost, has_landed = (has_crashed > 0) | (abs(x) >= 1), is_awake == 0
        rewards[is_lost], rewards[has_landed] = CRASH_REWARD, LANDING_REWARD
        return seen, rewards, is_lost | has_landed


def _thrusts(
    poses: np.ndarray, noise: np.ndarray, main: np.ndarray, side: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """For each lane and engine: its throttle, its impulse, and the point where that acts."""
    (x, y, sine, cosine), (along, sideways), scale = poses.T, noise.T, spec.SCALE

    def turned(ahead: np.ndarray, aside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sine * ahead - cosine * aside, -cosine * ahead - sine * aside

    def engine(
        throttle: np.ndarray, power: float, dx: np.ndarray, dy: np.ndarray
    ) -> list[np.ndarray]:
        return [throttle, -dx * power * throttle, -dy * power * throttle]

    dx, dy = turned(spec.MAIN_ENGINE_Y_LOCATION / scale + 2 * along, sideways)
    columns = [*engine(main, spec.MAIN_ENGINE_POWER, dx, dy), x + dx, y + dy]
    dx, dy = turned(along, 3 * sideways + direction * spec.SIDE_ENGINE_AWAY / scale)
    columns += engine(side, spec.SIDE_ENGINE_POWER, dx, dy)
    columns.append(x + dx - sine * SIDE_ENGINE_LEVER / scale)
    columns.append(y + dy + cosine * spec.SIDE_ENGINE_HEIGHT / scale)
    return np.array(columns).T


def _fly(env: Any, thrust: list[float]) -> tuple[float, ...]:
    """Fire the engines, step the world, and read the lander."""
    body, (left, right) = env.lander, env.legs
    if thrust[0]:
        body.ApplyLinearImpulse(thrust[1:3], thrust[3:5], True)
    if thrust[5]:
        body.ApplyLinearImpulse(thrust[6:8], thrust[8:10], True)
    env.world.Step(*SOLVER)
    velocity = body.linearVelocity
    motion = velocity.x, velocity.y, body.angle, body.angularVelocity
    return (
        *_pose(body),
        *motion,
        left.ground_contact,
        right.ground_contact,
        env.game_over,
        body.awake,
    )


def _pose(body: Any) -> tuple[float, float, float, float]:
    # From `math`, as in Gymnasium: NumPy's vectorised sine can round differently.
    position, angle = body.position, body.angle
    return position.x, position.y, math.sin(angle), math.cos(angle)
