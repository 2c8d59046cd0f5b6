"""The checks behind `vio doctor`, `vio run` and /diagnostics. docs/findings.md lists what they find."""
