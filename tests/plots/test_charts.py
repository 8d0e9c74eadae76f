import numpy as np

import mpclib
from mpclib.plots.style import COLOURS
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.figures.overview import before_and_after


def test_an_algorithm_keeps_its_colour_and_nothing_else_takes_it():
    series = {name: ([0, 1], [0, 1]) for name in ("first", "SAGE, capped", "_RiMAX", "second")}
    (axes,) = draw(Chart("x", "y", lines=series)).axes
    first, sage, rimax, second = (line.get_color() for line in axes.lines)
    assert (sage, rimax) == (COLOURS["SAGE"], COLOURS["RiMAX"])
    assert first != second and not {first, second} & set(COLOURS.values())
    assert [text.get_text() for text in axes.get_legend().texts] == ["first", "SAGE, capped", "second"]


def test_maps_share_a_colour_bar_only_if_they_share_a_scale():
    grid = np.arange(2.0)
    maps = [(grid, grid, np.full((2, 2), level)) for level in (0.0, -10.0, -20.0)]
    assert len(draw(*(Chart("x", "y", image=one, top_db=0) for one in maps)).axes) == 3 + 1
    assert len(draw(*(Chart("x", "y", image=one) for one in maps)).axes) == 3 + 3


def test_the_overview_puts_a_path_on_its_own_peak():
    path = mpclib.Paths.from_db(30.0, 200.0, 0.0, -80.0)
    measurement = mpclib.simulate(path, mpclib.planar_sounder(8, 0.2))
    seen, found, *_ = before_and_after(measurement, path, path, "RiMAX").axes
    (image,) = seen.images
    row, column = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    assert abs(left + (column + 0.5) * (right - left) / columns - 30) < 0.5
    assert abs(bottom + (row + 0.5) * (top - bottom) / rows - 200) < 4
    assert found.collections[0].get_offsets().tolist() == [[30, 200]]
