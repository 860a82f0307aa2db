"""The station as the supervisory process keeps it: its state, its alarms and MQTT."""
