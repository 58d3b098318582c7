import pytest

from controller.station.history.database import JournalEntry
from controller.station.users import ANONYMOUS
from controller.station.web.events import event


def change(what, old="", new="", kind="change", text="", user="erik", way="page"):
    return JournalEntry(0, kind, what, text, user, way, old, new)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        (
            change("setpoint C", "0.15310288625294974", "0.1599999964237213", user=ANONYMOUS, way="OPC UA"),
            "The setpoint of C: 0.153103 → 0.16 (by somebody without a login, over OPC UA)",
        ),
        (change("shelve C.Low", new="14400"), "Shelve the alarm C.Low for 4 h (by erik, on the page)"),
        (change("shelve C.Low", "10", "0"), "Bring the alarm C.Low back from the shelf (by erik, on the page)"),
        (
            change("shelve C.Low", new="0", text="its time is up", user="", way=""),
            "Alarm C.Low is back from the shelf: its time is up",
        ),
        (change("in_service Qc", "True", "False"), "Take Qc out of service (by erik, on the page)"),
        (
            change("tuning pid.gain", "57.3", "400", text="insisted"),
            "The tuning of pid.gain: 57.3 → 400 (insisted, by erik, on the page)",
        ),
        (
            change("manual Q", "10.0", "99", "refused", "it is too far"),
            "The output of Q: 10 → 99: refused, as it is too far (asked by erik, on the page)",
        ),
        (change("price gas", "300.0", "900"), "The price of gas: 300 → 900 (by erik, on the page)"),
        (change("profile", new="1.50"), "Start the profile 1.50 (by erik, on the page)"),
        (change("profile", "warm"), "End the profile warm (by erik, on the page)"),
        (change("profile_hold", "False", "True"), "Hold the profile (by erik, on the page)"),
        (change("profile_hold", "True", "False"), "Resume the profile (by erik, on the page)"),
        (
            change("lab O2", "no result yet", "2.5, sampled at 2025-03-31 14:05:00 UTC"),
            "Enter a lab result of O2: 2.5, sampled at 2025-03-31 14:05:00 UTC (by erik, on the page)",
        ),
        (change("lab_confirm O2", "9 is far", "True"), "Confirm the doubtful lab result of O2 (by erik, on the page)"),
        (change("lab_withdraw O2", "9 was used", "True"), "Withdraw the last lab result of O2 (by erik, on the page)"),
        (JournalEntry(0, "progress", "lab O2", "9 was withdrawn unused"), "Lab result of O2: 9 was withdrawn unused"),
        (JournalEntry(0, "progress", "profile warm", "running"), "Profile warm: running"),
        (JournalEntry(0, "progress", "profile", "warm has finished"), "Profile warm has finished"),
        (JournalEntry(0, "alarm", "y.High", "y is above 3", new="normal"), "Back to normal: y is above 3"),
        (JournalEntry(0, "alarm", "y.High", "y is above 3", new="active"), "y is above 3"),
    ],
)
def test_an_event_is_a_sentence(entry, words):
    assert event(1, entry)["words"] == words
