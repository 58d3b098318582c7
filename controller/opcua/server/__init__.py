"""An OPC UA server on asyncua's, for the station and the simulator. It knows nothing of control."""
