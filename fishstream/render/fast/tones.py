"""A corrected grid's gains, whites and tints, applied to the levels of a cell."""

import numpy as np

from fishstream.render.fast.cells import CELL
from fishstream.render.fast.corrections import GAIN, TONE
from fishstream.render.fast.fields import Cell, Field
from fishstream.render.stitch.kernel import CHROMA_SLOPE, HIGHLIGHT_SLOPE
from fishstream.system.vector import Value, View, clamp, maximum, minimum, scratch, when


class Tones:
    """For luma if there is one plane, and for U and V if there are two."""

    def __init__(self, cell: Cell, planes: int, levels: View, luma: View) -> None:
        """Chroma follows `luma`: the output's, drawn already, over the same part of the picture."""
        self.exist = cell.has(GAIN)
        self._gains = Field(cell, GAIN, self.exist)
        self._tones = [Field(cell, TONE + plane, self.exist) for plane in range(planes)]
        self._zero, self._black, self._white = (levels[n] for n in ("black", "luma_black", "span"))
        self._luma, self._columns = luma, scratch(CELL, dtype=np.int32)
        across, self._down = levels["luma_step"].numbers(2)
        self._top = (cell.row * CELL).astype(np.float32) + levels["first_row"]
        with when(self.exist):
            columns = (cell.column * CELL).astype(np.float32) + np.arange(CELL)
            self._columns[0] = _inside(columns * across, luma.shape[1]).astype(np.int32)

    def apply(self, levels: list[Value], row: Value, place: Value) -> list[Value]:
        gain, white = self._gains.at(row, place), self._white
        amplified = [(level - self._zero) * gain for level in levels]
        tones = [field.at(row, place) for field in self._tones]
        if len(levels) == 1:
            highlight = white + HIGHLIGHT_SLOPE * (amplified[0] - tones[0] * white)
            return [self._zero + maximum(amplified[0], minimum(highlight, white))]
        light = self._light(row)
        room = maximum(CHROMA_SLOPE * (white - light), 0)
        return [
            self._zero + clamp(colour + tint * minimum(light, room), -room, room)
            for colour, tint in zip(amplified, tones, strict=True)
        ]

    def _light(self, row: Value) -> Value:
        down = (self._top + row.astype(np.float32)) * self._down
        line = self._luma[_inside(down, self._luma.shape[0]).astype(np.int64)]
        lumas = [line[column.astype(np.int64)] for column in self._columns.numbers(CELL)]
        light: Value = Value.gather(lumas).astype(np.float32) - self._black
        return light


def _inside(place: Value, length: Value) -> Value:
    return clamp(place, 0, (length - 1).astype(np.float32))
