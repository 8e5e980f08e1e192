// Finds and runs the installed PostgreSQL programs.
#ifndef PGKEEL_TESTS_SUPPORT_POSTGRES_PROGRAMS_H_
#define PGKEEL_TESTS_SUPPORT_POSTGRES_PROGRAMS_H_

#include <optional>
#include <string>
#include <vector>

#include "tests/support/process.h"

namespace pgkeel::test {

// The path of "initdb", say: in $PGKEEL_TEST_POSTGRES_BIN, else in the newest
// /usr/lib/postgresql/*/bin that has a server, else in `pg_config --bindir`.
std::string PostgresProgram(const std::string& name);

// PostgreSQL refuses root, so root runs it as "postgres" or "nobody". Nothing for anyone else.
std::optional<Account> PostgresAccount();

// Runs a command under that account, and throws unless it succeeds.
void RunAsPostgres(const std::vector<std::string>& command);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_POSTGRES_PROGRAMS_H_
