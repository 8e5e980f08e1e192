// Finds and runs the installed PostgreSQL programs.
#ifndef PGKEEL_TESTS_SUPPORT_POSTGRES_PROGRAMS_H_
#define PGKEEL_TESTS_SUPPORT_POSTGRES_PROGRAMS_H_

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tests/support/process.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {

// The path of "initdb", say: in $PGKEEL_TEST_POSTGRES_BIN, else in the newest
// /usr/lib/postgresql/*/bin that has a server, else in `pg_config --bindir`. A client program that
// the first of these lacks, such as pg_basebackup, comes from the others.
std::string PostgresProgram(const std::string& name);

// PostgreSQL refuses root, so root runs it as "postgres" or "nobody". Nothing for anyone else.
std::optional<Account> PostgresAccount();

// A scratch folder that belongs to that account.
std::unique_ptr<TempDir> MakePostgresFolder();

// Runs a command under that account, and throws unless it succeeds.
void RunAsPostgres(const std::vector<std::string>& command);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_POSTGRES_PROGRAMS_H_
