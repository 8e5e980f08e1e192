#include "server/executor/ledger_sql.h"

#include <fmt/core.h>

#include "absl/strings/str_replace.h"

namespace pgkeel {

LedgerSql::LedgerSql(const std::string& schema)
    : table("\"" + absl::StrReplaceAll(schema, {{"\"", "\"\""}}) + "\".pgkeel_ledger") {
  create_table = fmt::format(R"(CREATE TABLE IF NOT EXISTS {} (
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

  const std::string insert = fmt::format(
      "INSERT INTO {} (caller, key, format, request_hash, response) VALUES ($1, $2, {}, $3, ",
      table, kLedgerFormat);
  claim = insert + "'')";
  // An UPDATE would read the table, and make unrelated serializable writes conflict.
  record = insert + "$4) ON CONFLICT (caller, key) DO UPDATE SET response = excluded.response";
  const std::string by_key = fmt::format(" FROM {} WHERE caller = $1 AND key = $2", table);
  recall = "SELECT format, request_hash, response" + by_key;
  exists = "SELECT" + by_key;
  prune = fmt::format(
      "DELETE FROM {0} WHERE ctid = ANY (ARRAY(SELECT ctid FROM {0} WHERE created_at < now() - "
      "make_interval(secs => $1) LIMIT $2 FOR UPDATE SKIP LOCKED))",
      table);
}

}  // namespace pgkeel
