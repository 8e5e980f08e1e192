// How callers' own logins come to reach the ledger. They have no right to its table. Two functions
// act for them with their owner's rights, and only on the keys of a caller whose login a second
// table says they are.
#include <fmt/core.h>

#include <utility>

#include "server/values/array_text.h"
#include "server/writes/ledger/ledger.h"

namespace pgkeel {
namespace {

// Each round may lose one race to create something.
constexpr int kMaxAdmissionRounds = 6;

CallSetup SetupOfOwner(std::optional<bool> waits_for_database) {
  CallSetup setup{.waits_for_database = waits_for_database};
  setup.UseSettings({{"search_path", "pg_catalog"}});
  return setup;
}

}  // namespace

Task<std::optional<Failure>> Ledger::Admit(Call& call, const Budget& budget,
                                           const CallSetup& write) {
  const std::pair<std::string, std::string> pair(write.caller, write.login);
  if (write.login.empty() || admitted_.contains(pair)) co_return std::nullopt;
  const CallSetup owner = SetupOfOwner(write.waits_for_database);
  std::optional<Failure> failure = co_await CreateForLogins(call, budget, owner);
  if (failure) co_return failure;
  // Asked first, since a read-only database refuses even a write that would change nothing.
  std::vector<v1::Statement> statements(
      1, OwnStatement(logins_.find_caller, {write.caller, write.login}));
  Fallible<v1::Result> found = co_await Ask(call, budget, statements, owner);
  if (found.ok() && found->rows().empty()) {
    statements[0].set_sql(logins_.add_caller);
    found = co_await Ask(call, budget, statements, owner);
  }
  if (!found.ok()) co_return std::move(found.failure());
  admitted_.insert(pair);
  co_return std::nullopt;
}

Task<std::optional<Failure>> Ledger::CreateForLogins(Call& call, const Budget& budget,
                                                     const CallSetup& owner) {
  std::vector<std::string> users;
  for (const auto& [user, file] : config_.callers.password_files) users.push_back(user);
  const std::vector<v1::Statement> survey(
      1, OwnStatement(logins_.survey, {sql_.table, logins_.table, logins_.put_key, logins_.get_key,
                                       EncodeTextArray(users)}));
  std::optional<Failure> failure;
  for (int round = 0; round < kMaxAdmissionRounds; ++round) {
    Fallible<v1::Result> found = co_await Ask(call, budget, survey, owner);
    if (!found.ok()) co_return std::move(found.failure());
    const auto& row = found->rows(0).values();
    // Its owner could have any login that calls the functions run what it likes.
    if (row[0].has_text_value()) {
      Failure foreign = Permanent(
          v1::FAILURE_CODE_PERMISSION_DENIED,
          fmt::format("A part of the ledger belongs to {}, whose rights a caller's login has.",
                      row[0].text_value()),
          "Check what that role has put there, and then give it to the login of DATABASE_URL.");
      foreign.set_outcome(v1::OUTCOME_NOT_EXECUTED);
      co_return foreign;
    }
    std::vector<v1::Statement> ddl;
    const std::string* table = &logins_.table;
    if (!row[1].bool_value()) {
      ddl = {OwnStatement(sql_.create_table), OwnStatement(sql_.create_index)};
      table = &sql_.table;
    } else if (!row[2].bool_value()) {
      for (const std::string& sql : logins_.create) ddl.push_back(OwnStatement(sql));
    } else {
      co_return std::nullopt;
    }
    failure = co_await CreateOwnersAlone(call, budget, ddl, *table, owner);
    if (failure && !IsLostRace(*failure)) break;
  }
  if (failure && failure->has_postgres() && failure->postgres().sqlstate() != "25006") {
    failure->set_suggestion(
        fmt::format("Keys under a login need {}, {} and two functions. Create them all as "
                    "docs/writes.md shows.",
                    sql_.table, logins_.table));
  }
  co_return failure;
}

Task<> Ledger::DismissFormerLogins(Call& call, const Budget& budget) {
  const Callers callers = config_.callers;
  if (callers.text == dismissed_for_) co_return;
  std::vector<std::string> names;
  std::vector<std::string> users;
  for (const auto& [name, terms] : callers.listed) {
    names.push_back(name);
    users.push_back(terms->login);
  }
  const std::vector<v1::Statement> dismiss(
      1, OwnStatement(logins_.dismiss,
                      {EncodeTextArray(names), EncodeTextArray(users), callers.others->login}));
  const CallSetup owner = SetupOfOwner(false);
  Fallible<v1::Result> done = co_await Ask(call, budget, dismiss, owner);
  if (done.ok() || !done.failure().retryable()) dismissed_for_ = callers.text;
  if (done.ok() && done->rows_affected() > 0) admitted_.clear();
}

}  // namespace pgkeel
