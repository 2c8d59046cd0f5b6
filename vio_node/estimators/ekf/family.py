"""The filters that `--estimator` names."""

from functools import partial

from vio_node.estimators.ekf.euclidean import Euclidean
from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.ekf.inverse_depth import InverseDepth
from vio_node.estimators.ekf.point_disparity import PointDisparity

point_disparity = partial(Filter, PointDisparity())
inverse_depth = partial(Filter, InverseDepth())
euclidean = partial(Filter, Euclidean())
monocular = inverse_depth
