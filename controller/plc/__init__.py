"""The OPC UA client that talks to the PLC."""
