#include "server/postgres/connect/session_facts.h"

#include <fmt/core.h>

#include "server/postgres/set_command.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// A hardened database may withhold any part of the catalogue, and then that part is not asked.
constexpr const char* kRights = R"(SELECT oid,
  pg_catalog.has_function_privilege('pg_catalog.pg_control_system()', 'EXECUTE'),
  pg_catalog.has_table_privilege('pg_catalog.pg_proc', 'SELECT'),
  pg_catalog.has_table_privilege('pg_catalog.pg_db_role_setting', 'SELECT'),
  pg_catalog.has_table_privilege('pg_catalog.pg_class', 'SELECT') AND
    pg_catalog.has_table_privilege('pg_catalog.pg_namespace', 'SELECT'),
  pg_catalog.current_setting('synchronous_standby_names'),
  pg_catalog.current_setting('extra_float_digits') = '3' AND
    pg_catalog.current_setting('statement_timeout') <> '0',
  pg_catalog.has_function_privilege('pg_catalog.pg_postmaster_start_time()', 'EXECUTE'),
  pg_catalog.has_function_privilege('pg_catalog.pg_get_replication_slots()', 'EXECUTE'),
  pg_catalog.has_function_privilege('pg_catalog.pg_replication_origin_session_is_setup()', 'EXECUTE'),
  pg_catalog.current_setting('statement_timeout'),
  pg_catalog.current_setting('idle_in_transaction_session_timeout')
FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())";

// Languages 12 and 13 are internal and C.
constexpr const char* kBuiltInFunctions = R"((SELECT pg_catalog.string_agg(proname, E'\n') FROM (
  SELECT proname FROM pg_catalog.pg_proc GROUP BY proname
  HAVING pg_catalog.bool_and(oid < 16384 OR prolang IN (12, 13)) ORDER BY proname) names))";

constexpr const char* kAddedFunctions = R"((SELECT pg_catalog.string_agg(line, E'\n') FROM (
  SELECT CASE WHEN pg_catalog.bool_or(provolatile = 'v') THEN '-' ELSE '+' END || proname AS line
  FROM pg_catalog.pg_proc WHERE oid >= 16384 GROUP BY proname ORDER BY proname) lines))";

constexpr const char* kOverriddenTimeout = R"((SELECT setting
  FROM pg_catalog.pg_db_role_setting, pg_catalog.unnest(setconfig) setting
  WHERE setdatabase IN (0, {}) AND setting ^@ 'statement_timeout=' AND setrole IN
    (0, pg_catalog.to_regrole(pg_catalog.quote_ident(SESSION_USER)))
  ORDER BY setrole DESC, setdatabase DESC LIMIT 1))";

// The schema of the dblink extension, if this login may close its connections.
constexpr const char* kDblinkSchema = R"((SELECT pronamespace::pg_catalog.regnamespace
  FROM pg_catalog.pg_proc WHERE proname = 'dblink_disconnect' AND pronargs = 0 AND prolang = 13
    AND pg_catalog.has_function_privilege(oid, 'EXECUTE')
    AND pg_catalog.has_schema_privilege(pronamespace, 'USAGE')
    AND pg_catalog.has_language_privilege('plpgsql', 'USAGE') LIMIT 1))";

constexpr const char* kHoldsTemporarySlot =
    "EXISTS (SELECT FROM pg_catalog.pg_get_replication_slots() "
    "WHERE temporary AND active_pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid())";
// On a standby, asking is an error.
constexpr const char* kHasOrigin =
    "CASE WHEN pg_catalog.pg_is_in_recovery() THEN false "
    "ELSE pg_catalog.pg_replication_origin_session_is_setup() END";
// Only trying to close the unnamed connection shows whether there is one.
constexpr const char* kCloseDblinks = R"(DO $pgkeel$BEGIN
  PERFORM {0}.dblink_disconnect(n) FROM pg_catalog.unnest({0}.dblink_get_connections()) n;
  PERFORM {0}.dblink_disconnect();
EXCEPTION WHEN connection_does_not_exist THEN END$pgkeel$)";

void AddLastingStateChecks(bool slots, bool origin, const std::string& dblink,
                           SessionFacts& facts) {
  facts.has_lasting_state =
      fmt::format("{} OR {}", slots ? kHoldsTemporarySlot : "false", origin ? kHasOrigin : "false");
  if (slots || origin) facts.lasting_state_checks.push_back("SELECT " + facts.has_lasting_state);
  if (dblink.empty() || dblink.find('$') != std::string::npos) return;
  facts.has_lasting_state += fmt::format(" OR {}.dblink_get_connections() IS NOT NULL", dblink);
  facts.lasting_state_checks.push_back(fmt::format(kCloseDblinks, dblink));
}

// A login that does not own the ledger may have its own right to it through a group.
constexpr const char* kLedgerReaders = R"((SELECT pg_catalog.string_agg(DISTINCT
    CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::pg_catalog.regrole::pg_catalog.text END, ', ')
  FROM pg_catalog.pg_class JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace,
    pg_catalog.aclexplode(relacl)
  WHERE relname = 'pgkeel_ledger' AND nspname = {} AND grantee <> relowner AND CASE
    WHEN grantee = 0 THEN true
    WHEN pg_catalog.pg_get_userbyid(grantee) = CURRENT_USER THEN false
    ELSE pg_catalog.pg_has_role(relowner, 'USAGE') OR NOT pg_catalog.pg_has_role(grantee, 'USAGE')
  END))";

}  // namespace

bool SessionFacts::IsDatabase(const std::string& identity) const {
  if (identity == database || !callers) return identity == database;
  return database == database_by_name ? identity.ends_with(database.substr(database.rfind('/')))
                                      : identity == database_by_name;
}

void SessionFacts::MakeCallers() {
  callers = true;
  // To this login, the main one looks like a stranger with rights to the ledger.
  std::erase_if(warnings,
                [](const Warning& one) { return one.event == std::string_view("ledger_exposed"); });
}

SessionFacts Inspect(const Config& config, bool relayed, const std::string& ledger_schema,
                     const AskRow& ask) {
  const std::vector<std::string> first = ask(kRights);
  const auto holds = [&](int column) { return first.at(column) == "t"; };
  const std::vector<std::string> second = ask(fmt::format(
      "SELECT {}, {}, {}, {}, {}, {}, {}, SESSION_USER, pg_catalog.current_setting('role'), "
      "pg_catalog.current_database()",
      // Where the cluster's identifier is withheld, the database's name is the next best thing.
      holds(1) ? "(SELECT system_identifier FROM pg_catalog.pg_control_system())"
               : "pg_catalog.current_database()",
      holds(2) ? kBuiltInFunctions : "NULL",
      holds(3) && !relayed ? fmt::format(kOverriddenTimeout, first.at(0)) : "NULL",
      holds(4) && !relayed ? fmt::format(kLedgerReaders, ledger_schema) : "NULL",
      holds(7) ? "pg_catalog.pg_postmaster_start_time()" : "NULL",
      holds(2) ? kDblinkSchema : "NULL", holds(2) ? kAddedFunctions : "NULL"));

  const bool baseline_arrived = holds(6) || relayed;
  SessionFacts facts{.database = second.at(0) + "/" + first.at(0),
                     .database_by_name = second.at(9) + "/" + first.at(0),
                     .started = second.at(4),
                     .baseline = Baseline(config),
                     .baseline_time_limit = BaselineTimeLimit(config),
                     .relayed = relayed,
                     .statement_limit = ParseTimeLimit(first.at(10)),
                     .silence_limit = ParseTimeLimit(first.at(11)),
                     .behind_pooler = config.database.behind_pooler || !baseline_arrived,
                     .names_standbys = !first.at(5).empty(),
                     .built_in_functions = second.at(1),
                     .added_functions = second.at(6),
                     .reads_functions = holds(2),
                     .login = second.at(7),
                     .role = second.at(8)};
  AddLastingStateChecks(holds(8), holds(9), second.at(5), facts);
  if (facts.behind_pooler && !config.database.behind_pooler) {
    facts.warnings.push_back(
        {"pooler_detected",
         "pgkeel's start-up options did not reach PostgreSQL, so DATABASE_URL must lead to a "
         "pooler such as PgBouncer. pgkeel treats it as one. Set PGKEEL_BEHIND_POOLER=true."});
  }
  if (const std::string& setting = second.at(2); !setting.empty() && !setting.ends_with("=0")) {
    facts.warnings.push_back(
        {"statement_timeout_overridden",
         fmt::format("The role or database sets {}, which gives way to each call's own limit. "
                     "Use PGKEEL_MAX_TIMEOUT and PGKEEL_MAX_STREAM_TIMEOUT to cap calls.",
                     ClipUtf8(setting, 100))});
  }
  if (const std::string& others = second.at(3); !others.empty()) {
    facts.warnings.push_back(
        {"ledger_exposed",
         fmt::format("Other roles have rights to pgkeel_ledger: {}. They may be able to read "
                     "responses, or to delete a key and so have its write applied twice. Run "
                     "REVOKE ALL on it for each that is not a pgkeel login.",
                     ClipUtf8(others, 300))});
  }
  return facts;
}

}  // namespace pgkeel
