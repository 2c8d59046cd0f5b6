"""A target as a PDF at true scale."""

from __future__ import annotations

import numpy as np

from vio_node.calibration.targets import Target
from vio_node.io.calibration.kalibr import FORMAT_VERSION, VERSION_KEY

PAPERS_M = {"a4": (0.210, 0.297), "letter": (0.2159, 0.2794), "a3": (0.297, 0.420), "a0": (0.841, 1.189)}
POINTS_PER_M = 72 / 0.0254
MARGIN_M = 0.015
TAG_COLUMNS = 5
TAG_ROWS = 6
SPACING = 0.3


def file_for(paper: str) -> str:
    """The target file of an AprilGrid that fills this paper."""
    size_m = np.floor(1e3 * (PAPERS_M[paper][0] - 2 * MARGIN_M) / (TAG_COLUMNS + (TAG_COLUMNS + 1) * SPACING)) / 1e3
    return (
        f"target_type: aprilgrid\ntagCols: {TAG_COLUMNS}\ntagRows: {TAG_ROWS}\n"
        f"tagSize: {size_m:g}  # metres, across one tag's black border; measure the print and correct this\n"
        f"tagSpacing: {SPACING}\n{VERSION_KEY}: {FORMAT_VERSION}\n"
    )


def pdf_of(target: Target, paper: str) -> bytes:
    """The target on a sheet of this paper. The page grows beyond the paper if the target needs that."""
    boxes = target.rectangles()
    low = boxes[:, :2].min(axis=0)
    high = (boxes[:, :2] + boxes[:, 2:]).max(axis=0)
    page = np.maximum(PAPERS_M[paper], high - low + (2 * MARGIN_M, 3 * MARGIN_M))
    boxes[:, :2] += (page - low - high) / 2
    ruler = (MARGIN_M, 0.6 * MARGIN_M, 0.1, 0.001)
    # One path, so that no hairline shows between neighbouring cells.
    path = "".join("{:.3f} {:.3f} {:.3f} {:.3f} re\n".format(*box) for box in POINTS_PER_M * np.vstack([boxes, ruler]))
    label = f"Print at 100%. This bar is 100 mm, and {target.size_key} {1e3 * target.size_m:g} mm."
    content = (
        f"{path}f\nBT /F 8 Tf {POINTS_PER_M * MARGIN_M:.0f} {0.8 * POINTS_PER_M * MARGIN_M:.0f} Td ({label}) Tj ET"
    )
    font = "<< /Font << /F << /Type /Font /Subtype /Type1 /BaseFont /Helvetica >> >> >>"
    box = "[0 0 {:.2f} {:.2f}]".format(*POINTS_PER_M * page)
    objects = (
        "<< /Type /Catalog /Pages 2 0 R /ViewerPreferences << /PrintScaling /None >> >>",
        "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        f"<< /Type /Page /Parent 2 0 R /MediaBox {box} /Contents 4 0 R /Resources {font} >>",
        f"<< /Length {len(content)} >>\nstream\n{content}\nendstream",
    )
    text = "%PDF-1.6\n"
    index = "0000000000 65535 f \n"
    for number, body in enumerate(objects, 1):
        index += f"{len(text):010d} 00000 n \n"
        text += f"{number} 0 obj\n{body}\nendobj\n"
    return f"{text}xref\n0 5\n{index}trailer\n<< /Size 5 /Root 1 0 R >>\nstartxref\n{len(text)}\n%%EOF\n".encode()
