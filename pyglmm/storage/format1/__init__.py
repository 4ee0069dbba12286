"""Files of format 1, which release 0.1 wrote.

They hold the call and the chains, but not what the call was resolved to. So today's code lays the model out, and the
modules of this folder supply all that release 0.1 chose for itself. They repeat that release's rules on purpose, and
must never follow a change of today's.
"""
