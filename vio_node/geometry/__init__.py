"""Rotations, poses, camera models and the stereo rig."""
