version: 1
topology: topology.json
listen: 0.0.0.0:7411
http: 0.0.0.0:7412
broker: mosquitto:8883
policy: proportional
