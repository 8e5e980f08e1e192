#include "server/writes/ledger/ledger_sql.h"

#include <fmt/core.h>

#include "absl/strings/str_replace.h"

namespace pgkeel {

LedgerSql::LedgerSql(const std::string& schema)
    : table("\"" + absl::StrReplaceAll(schema, {{"\"", "\"\""}}) + "\".pgkeel_ledger") {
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
}

}  // namespace pgkeel
