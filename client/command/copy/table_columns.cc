#include "client/command/copy/table_columns.h"

#include <algorithm>
#include <map>
#include <string_view>

#include "client/command/sql_names.h"

namespace pgkeel::command {
namespace {

// A row for each column's type, followed by those for the types that it is made of, a level deeper.
// Before version 14 pg_range has no rngmultitypid, so the query cannot name it.
constexpr const char* kColumnTypesSql = R"(
    WITH RECURSIVE part(path, name, type) AS (
        SELECT ARRAY[attnum::int], attname::text, atttypid FROM pg_catalog.pg_attribute
        WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped
          AND attgenerated = ''
      UNION ALL
        SELECT part.path || below.place, part.name, below.type
        FROM part JOIN pg_catalog.pg_type t ON t.oid = part.type, LATERAL (
            SELECT 1, t.typbasetype WHERE t.typtype = 'd'
          UNION ALL
            SELECT 1, t.typelem WHERE t.typinput = 'pg_catalog.array_in'::regproc
          UNION ALL
            SELECT 1, r.rngsubtype FROM pg_catalog.pg_range r WHERE t.typtype IN ('r', 'm')
              AND t.oid IN (r.rngtypid, (to_jsonb(r) ->> 'rngmultitypid')::oid)
          UNION ALL
            SELECT attnum, atttypid FROM pg_catalog.pg_attribute
            WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped) below(place, type))
    SELECT part.name, cardinality(part.path),
           CASE WHEN t.typtype = 'd' THEN 'domain'
                WHEN t.typtype = 'c' THEN 'composite'
                WHEN t.typtype IN ('r', 'm') THEN 'range'
                WHEN t.typinput = 'pg_catalog.array_in'::regproc THEN 'array'
                WHEN t.oid = 'pg_catalog.money'::regtype THEN 'money'
                WHEN t.typcategory = 'T' OR t.oid IN ('time'::regtype, 'timetz'::regtype) THEN 'time'
                WHEN t.typcategory = 'D' THEN 'date'
                WHEN t.typcategory = 'N' AND NOT starts_with(t.typname, 'reg') THEN 'number'
                ELSE 'other' END,
           1111::pg_catalog.money::text ~ '1[.]111|111,0'
    FROM part JOIN pg_catalog.pg_type t ON t.oid = part.type
    ORDER BY part.path)";

// The type of the row at `next`, which moves past that row and those of its parts.
ColumnType TakeType(const v1::Result& result, int& next) {
  using Kind = ColumnType::Kind;
  const std::map<std::string_view, Kind> kinds = {
      {"other", Kind::kOther}, {"number", Kind::kNumber},      {"money", Kind::kMoney},
      {"date", Kind::kDate},   {"time", Kind::kTime},          {"array", Kind::kArray},
      {"range", Kind::kRange}, {"composite", Kind::kComposite}};
  const v1::Row& row = result.rows(next++);
  if (row.values(2).text_value() == "domain") return TakeType(result, next);
  ColumnType type{.kind = kinds.at(row.values(2).text_value())};
  if (type.kind == Kind::kMoney && row.values(3).bool_value()) type.decimal_mark = ',';
  if (type.kind != Kind::kArray && type.kind != Kind::kRange && type.kind != Kind::kComposite) {
    return type;
  }
  while (next < result.rows_size() &&
         result.rows(next).values(1).int_value() > row.values(1).int_value()) {
    type.parts.push_back(TakeType(result, next));
  }
  const auto is_other = [](const ColumnType& part) { return part.kind == Kind::kOther; };
  if (std::ranges::all_of(type.parts, is_other)) return {};
  return type;
}

}  // namespace

Expected<std::vector<CopyColumn>> TableColumns(const Client& client,
                                               const std::vector<std::string>& table,
                                               const CallOptions& options) {
  // The planner expects so many rows of the recursion that it would compile it for a wide table.
  auto settings = options.settings;
  settings.emplace("jit", "off");
  const Expected<v1::QueryResponse> response =
      client.Query(Sql(kColumnTypesSql, QuoteNames(table, '.')),
                   {.timeout = options.timeout,
                    .read_only = true,
                    .settings = settings,
                    .stop = options.stop,
                    .wait_for_database = options.wait_for_database});
  if (!response.ok()) {
    v1::Failure failure = response.failure();
    failure.set_outcome(v1::OUTCOME_NOT_EXECUTED);  // of the copy
    return failure;
  }
  std::vector<CopyColumn> columns;
  const v1::Result& result = response->result();
  for (int next = 0; next < result.rows_size();) {
    const std::string& name = result.rows(next).values(0).text_value();
    columns.push_back({.name = name, .type = TakeType(result, next)});
  }
  return columns;
}

std::vector<std::string> NamesOf(const std::vector<CopyColumn>& columns) {
  std::vector<std::string> names;
  names.reserve(columns.size());
  for (const CopyColumn& column : columns) names.push_back(column.name);
  return names;
}

}  // namespace pgkeel::command
