"""The node stereo_tracker."""
