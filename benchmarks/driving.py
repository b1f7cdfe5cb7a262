from tests.driving import *  # noqa: F403
