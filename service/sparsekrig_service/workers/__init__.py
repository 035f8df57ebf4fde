"""The processes that compute. The web process only passes bytes along.

In the web process, `pool` decides where a task runs and `process` talks to one worker. In a worker, `worker`
is the main loop, `tasks` is what it can be asked, `operations` parses, prepares and runs a route's request,
and `resources` finds its data.
"""
