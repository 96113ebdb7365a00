"""Version 1 of the gRPC services and MQTT messages."""
