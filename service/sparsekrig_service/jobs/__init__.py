"""Work, and the processes that do it. The web process only passes bytes along.

In the web process: `desk` takes requests, `runner` works off the durable queue, `pool` decides where a
task runs, `process` talks to one worker. In a worker: `worker` is the main loop, `tasks` what it can be
asked, `operations` how a route's request is parsed, costed and run, `inputs` where its data come from.
"""
