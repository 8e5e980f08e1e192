#include "server/writes/ledger/plain_writes.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>
#include <vector>

#include "server/writes/ledger/ledger_entry.h"

namespace pgkeel {
namespace {

constexpr TypeOid kFirstUserOid = 16384;
// So that the response is far below any limit. A longer batch pays for its own round trip.
constexpr std::size_t kMaxStatements = 16;

// Returns a row if an insert into table $1 runs only code of PostgreSQL's own that is known to be
// harmless. pg_depend lists only what users have made, so PostgreSQL's functions are read from the
// stored expressions. Those that are named here can raise notices, which belong to the response.
// The row says whether any sequence has a cache, since a default may find its sequence by name.
constexpr const char* kIsPlainTable = R"(SELECT EXISTS (SELECT FROM pg_sequence WHERE seqcache > 1)
FROM pg_catalog.pg_class t
WHERE oid = pg_catalog.to_regclass($1) AND relkind = 'r'
  AND NOT (relhasrules OR relrowsecurity OR relispartition)
  AND pg_catalog.has_table_privilege(oid, 'INSERT')
  AND pg_catalog.strpos(pg_catalog.lower(pg_catalog.current_setting('search_path')), 'pg_catalog') = 0
  AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = t.oid AND NOT tgisinternal)
  AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = t.oid AND (
    atttypid::regtype::text ~ 'xml|tsquery|aclitem' OR EXISTS (SELECT FROM pg_cast WHERE castfunc >= 16384
      AND (atttypid IN (castsource, casttarget) OR greatest(castsource, casttarget) < 16384))))
  AND NOT EXISTS (
    SELECT FROM (SELECT t.tableoid, t.oid, ''
      UNION ALL SELECT tableoid, oid, adbin::text FROM pg_attrdef WHERE adrelid = t.oid
      UNION ALL SELECT tableoid, oid, conbin::text FROM pg_constraint WHERE conrelid = t.oid
      UNION ALL SELECT t.tableoid, indexrelid, concat(indexprs, indpred) FROM pg_index
        WHERE indrelid = t.oid) part (class, id, code)
    WHERE EXISTS (SELECT FROM pg_depend WHERE classid = class AND objid = id
        AND refclassid <> ALL ('{pg_class,pg_constraint,pg_namespace,pg_collation}'::regclass[])
        AND NOT EXISTS (SELECT FROM pg_type WHERE (tableoid, oid, typtype) = (refclassid, refobjid, 'e')))
      OR EXISTS (SELECT FROM regexp_matches(code, 'resulttype ([0-9]+)', 'g') made
        WHERE made[1]::oid::regtype::text ~ 'xml|tsquery|aclitem')
      OR EXISTS (SELECT FROM regexp_matches(code, 'funcid ([0-9]+)', 'g') called
        WHERE (SELECT proname ~ 'xml|xpath|^pg_input_|^ts_|tsvector|tsquery' OR provolatile = 'v'
            AND proname !~ '^(nextval|clock_timestamp|random|gen_random_uuid|uuidv[47])$'
          FROM pg_proc WHERE oid = called[1]::oid))))";

// That question costs more than a write, so each write only checks that its answer stands.
// PostgreSQL parses a prepared statement again after any change to a table that it names, and
// 'now' is the time of the parse. This returns that time, and fails unless $1 is that or NULL.
constexpr const char* kCheckUnchanged =
    "SELECT EXTRACT(epoch FROM pg_catalog.timestamptz 'now'), CASE WHEN "
    "EXTRACT(epoch FROM pg_catalog.timestamptz 'now') <> $1 OR "
    "'{0}'::pg_catalog.regclass <> pg_catalog.to_regclass('{0}') THEN pg_catalog.concat("
    "'pgkeel: the table may have changed, so this write will be sent again')::pg_catalog.int4 END";

// The block is its own, since an isolation level cannot be chosen after a query.
void LimitAll(Exchange& exchange, std::uint32_t index) {
  const Command command{.purpose = Purpose::kSetup, .statement = index};
  exchange.SendOwn(command, "BEGIN");
  exchange.frame().LimitAllThatFollow(index);
  LimitIdling(exchange);
  exchange.SendOwn(command, "COMMIT");
}

}  // namespace

const PlainInsert* PlainWrites::InsertOf(const PlannedStatement& statement) {
  const auto [entry, is_new] = inserts_.try_emplace(statement.request->sql());
  std::optional<PlainInsert>& insert = entry->second;
  if (is_new) insert = ReadPlainInsert(entry->first);
  return insert ? &*insert : nullptr;
}

std::span<const KeyedWrite> PlainWrites::Leading(std::span<const KeyedWrite> writes) {
  const auto may_be_plain = [this](const PlannedStatement& statement) {
    const PlainInsert* insert = InsertOf(statement);
    return insert != nullptr && !other_tables_.contains(insert->table) &&
           !statement.kind.effects.ChangesMeaning() &&
           std::ranges::all_of(statement.shape.types, [](TypeOid t) { return t < kFirstUserOid; });
  };
  const auto end = std::ranges::find_if_not(writes, [&](const KeyedWrite& write) {
    const CallSetup& setup = writes.front().setup;
    return write.setup.caller == setup.caller && write.setup.settings == setup.settings &&
           write.statements.size() <= kMaxStatements &&
           std::ranges::all_of(write.statements, may_be_plain);
  });
  return {writes.begin(), end};
}

Task<Stopped> PlainWrites::Examine(Exchange& exchange, std::span<const KeyedWrite> writes,
                                   std::uint32_t first) {
  tables_.clear();
  limited_ = false;
  for (const KeyedWrite& write : writes) {
    for (const PlannedStatement& statement : write.statements)
      tables_.try_emplace(InsertOf(statement)->table);
  }
  Frame& frame = exchange.frame();
  frame.Begin(first);
  frame.ApplySettings(first);
  frame.Approach(writes.front().statements.front(), first);
  // The check is parsed first, so a change that the question misses is one that the check sees.
  const Command question{.purpose = Purpose::kSurvey, .statement = first};
  for (auto& [name, table] : tables_) {
    table.lock = fmt::format("LOCK TABLE ONLY {} IN ROW EXCLUSIVE MODE", name);
    table.check = fmt::format(kCheckUnchanged, name);
    exchange.SendOwn(question, table.check.c_str(), Parameters().AddText(nullptr));
    exchange.SendOwn(question, kIsPlainTable, Parameters().AddText(name.c_str()));
  }
  exchange.SendOwn({.purpose = Purpose::kSetup, .statement = first}, "ROLLBACK");
  exchange.replies().surveyed.clear();
  NoRows no_rows;
  Stopped stop = co_await exchange.Fly(no_rows);
  if (stop) co_return stop;
  frame.Rollback();  // if a question has failed, as over a table that is missing

  const std::vector<Reply>& answers = exchange.replies().surveyed;
  // A notice would come with each write too, as from a setting that is cut short.
  const bool quiet = exchange.pipeline().TakeNotices().empty();
  const bool answered = quiet && answers.size() == 2 * tables_.size();
  for (std::size_t i = 0; auto& [name, table] : tables_) {
    if (answered && answers[i + 1].rows_affected() == 1 && frame.uses_cache() &&
        exchange.pipeline().cache().OwnName(table.check) != nullptr) {
      table.checked_at = answers[i].Cell(0).value_or("");
      sequences_cache_ = answers[i + 1].Cell(0) != "f";
    } else {
      other_tables_.insert(name);
    }
    i += 2;
  }
  co_return exchange.Halted();
}

std::string PlainWrites::ResponseTo(const KeyedWrite& write) {
  v1::BatchResponse response;
  for (const PlannedStatement& statement : write.statements) {
    v1::Result& result = *response.add_entries()->mutable_result();
    result.set_rows_affected(InsertOf(statement)->rows);
    result.set_command_tag(fmt::format("INSERT 0 {}", result.rows_affected()));
  }
  return response.SerializeAsString();
}

Task<Stopped> PlainWrites::Queue(Exchange& exchange, const KeyedWrite& write, std::uint32_t first) {
  Frame& frame = exchange.frame();
  if (!std::exchange(limited_, true)) LimitAll(exchange, first);
  frame.Begin(first, Frame::Opening::kBare);
  SendClaim(exchange, sql_, write, ResponseTo(write));
  if (sequences_cache_)
    exchange.SendOwn({.purpose = Purpose::kRecord, .statement = first}, "DISCARD SEQUENCES");
  frame.ApplySettings(first);
  NoRows no_rows;
  const Table* checked = nullptr;
  for (std::uint32_t index = first; const PlannedStatement& statement : write.statements) {
    const Table& table = tables_.at(InsertOf(statement)->table);
    if (std::exchange(checked, &table) != &table) {
      // The lock is the one that the insert would take, and keeps the table as the check finds it.
      const Command command{.purpose = Purpose::kRecord, .statement = index};
      exchange.SendOwn(command, table.lock.c_str());
      exchange.SendOwn(command, table.check.c_str(),
                       Parameters().AddText(table.checked_at.c_str()));
    }
    frame.Approach(statement, index);
    Stopped stop = co_await BindAndExecute(exchange, statement, index++, no_rows);
    if (stop) co_return stop;
  }
  co_return std::nullopt;
}

}  // namespace pgkeel
