// Keeps a client's settings in force on the connection that it has now, and finds out what its
// statements have left there.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_SETTINGS_KEEPER_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_SETTINGS_KEEPER_H_

#include <string>

#include "server/front/postgres/pump.h"

namespace pgkeel {

// At login: adds the default time limits to the start-up options, and tries them all. Returns
// PostgreSQL's error, or nothing after trouble too.
Task<std::string> TryStartupOptions(Pump& pump);

// At the start of a lease, in the flight of the client's first message: queues its settings, and
// drops whatever the connection has cached that may not serve it. That has a block of its own, or
// the client's BEGIN would take it in. Should it fail, PostgreSQL skips the client's messages.
// They are `in_force` already if the connection was left for this context. `plain` is as in
// ScanRule.
Task<> SendSettings(Pump& pump, bool in_force, bool plain);

// Once all is answered: makes good the start-up options that were reset, and reads time limits that
// may have changed. Between transactions it then asks what the session holds. Returns PostgreSQL's
// error if the session cannot go on with the settings that it should have.
Task<std::string> FollowUp(Pump& pump);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_SETTINGS_KEEPER_H_
