"""Box2D, which Gymnasium's lander, walker and car need, and which prt-ray can do without."""

from importlib.util import find_spec

# Gymnasium's own advice fails: pip's isolated build cannot run a swig that pip has installed.
HOW_TO_INSTALL = (
    "Box2D is not installed. Run 'pip install box2d'. That has no wheel for Python 3.14 or ARM "
    "Linux: there, with a C++ compiler and the environment activated, run "
    "'pip install swig && pip install --no-build-isolation box2d-py'."
)


def is_installed() -> bool:
    return find_spec("Box2D") is not None
