// What a connection finds out about its server when it opens.
#ifndef PGKEEL_SERVER_POSTGRES_CONNECT_SESSION_FACTS_H_
#define PGKEEL_SERVER_POSTGRES_CONNECT_SESSION_FACTS_H_

#include <functional>
#include <string>
#include <vector>

#include "server/config/config.h"
#include "server/postgres/connect/connection_string.h"

namespace pgkeel {

struct SessionFacts {
  struct Warning {
    const char* event;
    std::string message;
  };

  // Whether it is the database that the main login knows by this `identity`. One of two logins may
  // lack the right to see the cluster's identifier.
  bool IsDatabase(const std::string& identity) const;
  // The connection is of a caller's own login.
  void MakeCallers();

  std::string server;  // host and port
  int backend_pid = 0;
  std::string database;  // the same on a database's physical standbys, and different for any other
  std::string database_by_name;  // the same without that identifier
  bool callers = false;
  std::string started;  // when the server did, which tells it from the database's other servers
  // As they were configured when it opened, whatever a reload has changed since.
  Settings baseline;
  Duration baseline_time_limit{};
  bool relayed = false;  // it has no baseline, and starts with the database's own settings
  // If so, those that the database and the role have. Zero is no limit.
  Duration statement_limit{};
  Duration silence_limit{};
  bool behind_pooler = false;  // as configured, or as found
  bool names_standbys = false;
  // One on each line: the names that only PostgreSQL's and extensions' compiled functions have.
  std::string built_in_functions;
  // One on each line: the names of all other functions, and of extensions' too. Each has + before
  // it if no function of that name is volatile, and otherwise -.
  std::string added_functions;
  bool reads_functions = false;  // this login may read pg_proc
  std::string login;             // as session_authorization is before anything sets it
  std::string role;              // likewise
  // A condition that is true while the session has state that no reset undoes.
  std::string has_lasting_state;
  // Statements that say true if the session has state that no reset undoes, as far as this login
  // may ask.
  std::vector<std::string> lasting_state_checks;
  std::vector<Warning> warnings;  // for the operator
};

// Runs SQL, and returns the first row with NULL as "". It may throw.
using AskRow = std::function<std::vector<std::string>(const std::string& sql)>;

// `ledger_schema` is an SQL literal.
SessionFacts Inspect(const Config& config, bool relayed, const std::string& ledger_schema,
                     const AskRow& ask);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_CONNECT_SESSION_FACTS_H_
