#include "server/writes/ledger/ledger_sql.h"

#include <fmt/core.h>

#include "absl/strings/str_replace.h"

namespace pgkeel {
namespace {

std::string InSchema(const std::string& schema, const char* name) {
  return "\"" + absl::StrReplaceAll(schema, {{"\"", "\"\""}}) + "\"." + name;
}

constexpr const char* kDefiner =
    "LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp";
constexpr const char* kCheckCaller =
    R"(  PERFORM FROM {} WHERE caller = $1 AND login = session_user;
  IF NOT FOUND THEN RAISE insufficient_privilege USING MESSAGE = 'not this login''s caller'; END IF;)";

}  // namespace

LedgerSql::LedgerSql(const std::string& schema, bool for_logins)
    : table(InSchema(schema, "pgkeel_ledger")) {
  create_table = fmt::format(R"(CREATE TABLE {} (
  caller text COLLATE "C" NOT NULL,
  key text COLLATE "C" NOT NULL,
  format smallint NOT NULL,
  request_hash bytea NOT NULL,
  response bytea NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now(),
  PRIMARY KEY (caller, key)
))",
                             table);
  create_index =
      fmt::format("CREATE INDEX IF NOT EXISTS pgkeel_ledger_created_at ON {} (created_at)", table);
  grantees = R"(SELECT pg_catalog.string_agg(DISTINCT
  CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::pg_catalog.regrole::pg_catalog.text END, ', ')
FROM pg_catalog.pg_class, pg_catalog.aclexplode(relacl)
WHERE oid = $1::pg_catalog.regclass AND grantee <> relowner)";

  commit_to_disk =
      "SELECT CASE pg_catalog.current_setting('synchronous_commit') WHEN 'off' "
      "THEN pg_catalog.set_config('synchronous_commit', 'on', true) END";
  leave_role = commit_to_disk +
               ", pg_catalog.set_config('pgkeel.role', pg_catalog.current_setting('role'), true), "
               "pg_catalog.set_config('role', NULL, true)";
  resume_role =
      "SELECT pg_catalog.set_config('role', pg_catalog.current_setting('pgkeel.role'), true)";

  const std::string insert = fmt::format(
      "INSERT INTO {} (caller, key, format, request_hash, response) VALUES ($1, $2, {}, $3, ",
      table, kLedgerFormat);
  claim = insert + "'')";
  // An UPDATE would read the table, and make unrelated serializable writes conflict.
  // ROLLBACK TO can undo a claim, and only a committed entry has a response.
  record = insert +
           "$4) ON CONFLICT (caller, key) DO UPDATE SET response = "
           "CASE pgkeel_ledger.response WHEN '' THEN excluded.response END";
  claim_expecting = insert + "$4)";
  correct = insert + "$4) ON CONFLICT (caller, key) DO UPDATE SET response = excluded.response";
  const std::string by_key =
      fmt::format(" FROM {} WHERE caller = $1 AND key = $2 FOR KEY SHARE", table);
  recall = "SELECT format, request_hash, response" + by_key;
  exists = "SELECT" + by_key;
  prune = fmt::format(
      "DELETE FROM {0} WHERE ctid = ANY (ARRAY(SELECT ctid FROM {0} WHERE created_at < now() - "
      "make_interval(secs => $1) LIMIT $2 FOR UPDATE SKIP LOCKED))",
      table);
  if (!for_logins) return;

  // With the exact types, no other function of the same name can be chosen.
  const std::string key = "$1::pg_catalog.text, $2::pg_catalog.text";
  const auto put = [&](const char* response, const char* how) {
    return fmt::format(
        "SELECT {}({}, $3::pg_catalog.bytea, {}::pg_catalog.bytea, '{}'::pg_catalog.text)",
        InSchema(schema, "pgkeel_put_key"), key, response, how);
  };
  claim = put("''", "claim");
  claim_expecting = put("$4", "claim");
  record = put("$4", "record");
  correct = put("$4", "correct");
  exists = fmt::format("SELECT FROM {}({})", InSchema(schema, "pgkeel_get_key"), key);
  recall = "SELECT *" + exists.substr(std::string_view("SELECT").size());
}

LoginSql::LoginSql(const std::string& schema)
    : table(InSchema(schema, "pgkeel_callers")),
      put_key(InSchema(schema, "pgkeel_put_key(text, text, bytea, bytea, text)")),
      get_key(InSchema(schema, "pgkeel_get_key(text, text)")) {
  const std::string ledger = InSchema(schema, "pgkeel_ledger");
  const std::string check = fmt::format(kCheckCaller, table);
  create.push_back(fmt::format(
      R"(CREATE TABLE {} (caller text COLLATE "C" PRIMARY KEY, login text COLLATE "C" NOT NULL))",
      table));
  create.push_back(fmt::format(R"(CREATE FUNCTION {0} RETURNS void
{1} AS $pgkeel$BEGIN
{2}
  IF $5 = 'claim' THEN
    INSERT INTO {3} VALUES ($1, $2, {4}, $3, $4);
  ELSE
    INSERT INTO {3} AS old VALUES ($1, $2, {4}, $3, $4) ON CONFLICT (caller, key)
    DO UPDATE SET response = CASE WHEN $5 = 'correct' OR old.response = '' THEN $4 END;
  END IF;
END$pgkeel$)",
                               put_key, kDefiner, check, ledger, kLedgerFormat));
  create.push_back(fmt::format(R"(CREATE FUNCTION {}
RETURNS TABLE (format smallint, request_hash bytea, response bytea)
{} AS $pgkeel$BEGIN
{}
  RETURN QUERY SELECT entry.format, entry.request_hash, entry.response
  FROM {} entry WHERE caller = $1 AND key = $2 FOR KEY SHARE;
END$pgkeel$)",
                               get_key, kDefiner, check, ledger));
  create.push_back(fmt::format("GRANT EXECUTE ON FUNCTION {}, {} TO PUBLIC", put_key, get_key));

  survey = R"(SELECT (SELECT string_agg(pg_get_userbyid(owner), ', ') FROM (
    SELECT relowner FROM pg_class WHERE oid IN (ledger, callers) UNION
    SELECT proowner FROM pg_proc WHERE oid IN (put, get)) owners (owner)
  WHERE pg_get_userbyid(owner) <> session_user AND EXISTS (SELECT FROM pg_roles
    WHERE rolname = ANY ($5::text::name[]) AND NOT rolsuper AND pg_has_role(oid, owner, 'MEMBER'))),
  ledger IS NOT NULL, num_nulls(callers, put, get) = 0
FROM to_regclass($1) ledger, to_regclass($2) callers, to_regprocedure($3) put, to_regprocedure($4) get)";
  find_caller = fmt::format("SELECT true FROM {} WHERE caller = $1 AND login = $2", table);
  add_caller = fmt::format(
      "INSERT INTO {} VALUES ($1, $2) ON CONFLICT (caller) DO UPDATE SET login = $2", table);
  dismiss = fmt::format(
      "DELETE FROM {} WHERE login <> coalesce((SELECT due FROM "
      "unnest($1::text::text[], $2::text::text[]) listed (name, due) WHERE name = caller), $3)",
      table);
}

}  // namespace pgkeel
