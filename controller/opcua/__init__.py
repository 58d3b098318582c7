"""OPC UA parts that the PLC link, the station and the simulator share."""
