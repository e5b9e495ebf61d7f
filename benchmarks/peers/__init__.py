"""The same job in other tools, written the usual way: group by experiment, count, evaluate.

Each is run as `PROGRAM BROKER TOPIC EVENTS SECONDS FOLDER`. When it has handled that many events, or that time is up,
it prints how many it has handled and how many experiments it has stopped, and exits.
"""
