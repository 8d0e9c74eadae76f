import matplotlib as mpl
import numpy as np

from mpclib.plots.style import panels, power_image, styled


def test_drawing_neither_takes_nor_changes_the_users_settings():
    with mpl.rc_context({"font.size": 30}):
        assert styled(lambda: mpl.rcParams["font.size"])() == 9
        assert mpl.rcParams["font.size"] == 30


def test_a_power_image_puts_each_value_at_its_coordinates():
    power_db = np.full((3, 2), -np.inf)
    power_db[2, 0] = -10.0
    image = power_image(panels()[1], np.array([0.0, 10, 20]), np.array([1.0, 2]), power_db, range_db=40)
    assert image.get_extent() == [-5, 25, 0.5, 2.5] and image.origin == "lower"
    assert image.get_clim() == (-50, -10)
    assert image.get_array().tolist() == [[-50, -50, -10], [-50, -50, -50]]
