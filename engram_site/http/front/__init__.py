"""What stands between Granian and Django, so that no caller, slow or greedy, can keep the threads from the others.

All waiting for clients happens on one event loop. A thread is lent only to a request that has arrived whole, and is
back before the reply is sent. `application` is the way through; each other module is one step of it.
"""
