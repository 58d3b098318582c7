import pickle

from controller.plc.link.connection import BadStatus, all_bad

OFF = BadStatus("its status is BadNoCommunication")


def test_a_device_is_called_off_only_if_the_server_calls_every_tag_bad():
    assert "says of every tag that its status is BadNoCommunication" in all_bad([OFF, OFF])
    assert [all_bad(readings) for readings in ([OFF], [OFF, 1.0], [OFF, "it is not a number"])] == ["", "", ""]


def test_a_bad_status_reaches_the_station_as_plain_text():
    arrived = pickle.loads(pickle.dumps(OFF))
    assert type(arrived) is str and arrived == "its status is BadNoCommunication"
