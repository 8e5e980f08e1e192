// Where the command connects, and as whom: from its flags and the environment.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_CONNECTION_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_CONNECTION_H_

#include <string>

#include "absl/status/statusor.h"
#include "client/command/arguments/arguments.h"
#include "client/command/arguments/option_table.h"
#include "pgkeel/options.h"

namespace pgkeel::command {

// Each is empty if it was not given.
struct ConnectionFlags {
  std::string address;
  std::string token;
  std::string token_file;
  bool use_tls = false;
  TlsOptions tls;
};

void AddCredentialOptions(OptionTable& options, CLI::App& app, ConnectionFlags& flags);

// Flags beat variables. An error quotes no value. Call it before any other thread starts.
absl::StatusOr<ClientOptions> ResolveConnection(ConnectionFlags flags, Action action);

// ResolvePath with $HOME, since no shell expands the ~ of --file=~/a.sql. It too reads the
// environment.
std::string UserPath(const std::string& path);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_CONNECTION_H_
