"""A corrected grid's gains, applied to the levels of a cell."""

import numpy as np

from fishstream.render.fast.cells import CELL
from fishstream.render.fast.corrections import CHROMA_GAIN, GAIN
from fishstream.render.fast.fields import Cell, Field
from fishstream.render.stitch.tone import CHROMA_SCALES, ToneCurve
from fishstream.system.vector import Value, View, clamp, scratch, when


class Tones:
    """For luma if there is one plane, and for U and V if there are two."""

    def __init__(self, cell: Cell, planes: int, levels: View, luma: View) -> None:
        """Chroma follows `luma`: the output's, drawn already, over the same part of the picture."""
        self.exist = cell.has(GAIN)
        self._gains = Field(cell, GAIN, self.exist)
        self._zero, self._fixed_point = levels["black"], levels["fixed_point"]
        if planes == 1:
            return
        self._chroma_gains = [Field(cell, CHROMA_GAIN + n, self.exist) for n in range(planes)]
        self._black = levels["luma_black"]
        self._luma, self._columns = luma, scratch(CELL, dtype=np.int32)
        across, self._down = levels["luma_step"].numbers(2)
        self._top = (cell.row * CELL).astype(np.float32) + levels["first_row"]
        with when(self.exist):
            columns = (cell.column * CELL).astype(np.float32) + np.arange(CELL)
            self._columns[0] = _inside(columns * across, luma.shape[1]).astype(np.int32)

    def apply(self, levels: list[Value], row: Value, place: Value) -> list[Value]:
        luma_curve = ToneCurve(self._gains.at(row, place), self._fixed_point)
        if len(levels) == 1:
            return [self._zero + luma_curve.apply(levels[0] - self._zero)]
        new_luma = self._light(row)
        luma = luma_curve.invert(new_luma)
        corrected = []
        for level, gains, scale in zip(levels, self._chroma_gains, CHROMA_SCALES, strict=True):
            curve = ToneCurve(gains.at(row, place), self._fixed_point)
            chroma = curve.apply_to_chroma(level - self._zero, scale, luma, new_luma)
            corrected.append(self._zero + chroma)
        return corrected

    def _light(self, row: Value) -> Value:
        down = (self._top + row.astype(np.float32)) * self._down
        line = self._luma[_inside(down, self._luma.shape[0]).astype(np.int64)]
        lumas = [line[column.astype(np.int64)] for column in self._columns.numbers(CELL)]
        light: Value = Value.gather(lumas).astype(np.float32) - self._black
        return light


def _inside(place: Value, length: Value) -> Value:
    return clamp(place, 0, (length - 1).astype(np.float32))
