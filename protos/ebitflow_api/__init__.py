"""What the controller and the agents share: wire formats and the ways to connect.

The `.proto` files and the MQTT messages are public. The Python modules here are private.
"""
