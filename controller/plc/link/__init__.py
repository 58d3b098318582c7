"""The cycle's link to the PLC."""
