"""The bounds of docs/development/allowances.md, in seconds. Each has a physical reason, and none comes from a measurement."""

ROUND_TRIP = 0.2
BITS_PER_S = 256_000
PACKET_LOSS = 0.3

# An alert arrives within a round trip and one of these:
WORKING = 1  # after the press, if the link works and the server would take the alert
RETURN = 5  # after the link, the server or the agent is back; tries are 4 s apart, since nobody says when

# To that come:
HANDSHAKES = 2 * ROUND_TRIP  # always: TCP and TLS 1.3, since the open connection may be dead
SICK_ADDRESS = 0.25 + 3 * ROUND_TRIP  # the next address is tried after 250 ms (RFC 8305), or after a refused try
NO_TOKEN = 6 * ROUND_TRIP  # a refused try and a call to the issuer, each on a new connection
LOSSY = 5 * 2  # at 30% loss nine alerts in ten take 2 s, so five such spells miss one in 100,000
RETRY_AFTER = 10  # a server that asks the alert itself to wait is obeyed for this long

# No press and no fix is owed for this long:
SYNC = 1  # before SIGKILL, while a report is only in memory; before an exit, for a line whose answer nobody awaits
START = 1  # after a start, while the program loads and opens its socket and its receiver
NEW_SOCKET = 5  # after the socket's file is deleted, which the agent finds out by looking
REOPEN = 5  # after a receiver is plugged in, which the agent finds out by trying

# Once no fault is left, the server has every report after:
DRAIN = 30 + 65 + 30  # the longest pause between tries, a poll that died in silence, and the transfer with one retry
# Once it has them all, it shows an event and the position after:
SHOWN = 10 + RETURN + 1  # a call that hangs on a dead connection, the return, and the next fix
