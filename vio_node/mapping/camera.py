"""One of the rig's cameras as the mapper looks through it."""

from __future__ import annotations

from vio_node.estimators.interface import Keyframe
from vio_node.estimators.start import NOMINAL_BASELINE_M
from vio_node.geometry.intrinsics import IntrinsicsCorrection
from vio_node.geometry.rig import Rig
from vio_node.mapping.lens import Lens
from vio_node.mapping.loops.view import View
from vio_node.mapping.occupancy.dense import DenseDepth, Depths
from vio_node.settings import Settings
from vio_node.tracking.frames import Masks, Pictures
from vio_node.tracking.views import TrackedViews


class MapCamera:
    """Turns a camera's keyframes and pictures into views."""

    def __init__(self, rig: Rig, settings: Settings, masks: Masks) -> None:
        self.rig = rig
        self.views = TrackedViews.of(rig, settings.tracker, masks)
        self._dense = DenseDepth(rig, self.views, settings.tracker)
        self._baseline_m = rig.baseline_m or NOMINAL_BASELINE_M
        self._intrinsics = IntrinsicsCorrection(rig, self._baseline_m)
        self._compiled = settings.tracker.compiled

    @property
    def description(self) -> str:
        """One line that tells this camera from others."""
        left = self.rig.left
        kind = f"stereo, baseline {self.rig.baseline_m:.3f} m" if self.rig.is_stereo else "one camera"
        return f"{'depth' if self.rig.has_depth else kind}, {left.width}x{left.height}, focal length {left.fx:.0f} px"

    def view(self, keyframe: Keyframe, pictures: Pictures) -> View:
        """The left picture, ready for cutting and finding patches."""
        lens = Lens(self.views.left, self._intrinsics, self._baseline_m, keyframe.imaging)
        return View(pictures.left, lens, keyframe.T_world_camera.R[2], self._compiled)

    def depths(self, pictures: Pictures, view: View) -> Depths:
        """What the pair, or the depth image, shows of the surfaces in view."""
        return self._dense.measure(view, pictures.right)
