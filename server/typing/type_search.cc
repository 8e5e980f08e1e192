#include "server/typing/type_search.h"

#include <algorithm>
#include <set>
#include <utility>

namespace pgkeel {
namespace {

using Group = std::vector<std::size_t>;

// Each costs a round trip, and each that fails a line in PostgreSQL's log.
constexpr std::size_t kMaxTrials = 200;
constexpr std::size_t kMaxTriedTypes = 400'000;  // in all trials, which bounds their memory
// A longer list is that of IN or ARRAY, whose items share a type, and not a function's.
constexpr std::size_t kMaxArguments = 8;

// Each list as a whole, and then its parameters one by one.
std::vector<Group> GroupsOf(const OwnTypes& offered, const std::vector<Placeholder>& placeholders) {
  std::map<std::size_t, Group> lists;
  for (std::size_t i = 0; i < offered.size(); ++i) {
    if (offered[i]) lists[placeholders[i].list].push_back(i);
  }
  std::vector<Group> groups;
  for (const auto& [number, list] : lists) {
    groups.push_back(list);
    if (list.size() == 1 || list.size() > kMaxArguments) continue;
    for (const std::size_t parameter : list) groups.push_back({parameter});
  }
  return groups;
}

TypeOids With(TypeOids types, const Group& group, const OwnTypes& offered,
              TypeOid OwnType::* which) {
  for (const std::size_t i : group) types[i] = offered[i].*which;
  return types;
}

// The statement lacks a type, rather than having a wrong one.
bool LacksAType(const std::string& sqlstate) {
  return sqlstate == "42P18" || sqlstate == "42P08" || sqlstate == "42725";
}

}  // namespace

Task<std::optional<Typing>> TypeSearch::Try(const TypeOids& types) {
  Answer answer = co_await Ask(types);
  co_return std::move(answer.typing);
}

Task<std::optional<Typing>> TypeSearch::Offer(const OwnTypes& wanted, const Inference& inference) {
  TypeOids given = statement_.shape.types;
  OwnTypes offered = wanted;
  Group all;
  for (std::size_t i = 0; i < offered.size(); ++i) {
    if (offered[i].wide == kTextOid) given[i] = std::exchange(offered[i], {}).wide;
    if (offered[i]) all.push_back(i);
  }
  const TypeOids wide = With(given, all, offered, &OwnType::wide);
  std::optional<Typing> best = co_await Try(wide);
  if (best) co_return best;

  // First some way in which the statement is valid, and from there whatever keeps it so.
  const std::vector<Group> groups = GroupsOf(offered, inference.placeholders);
  const TypeOids narrow = With(given, all, offered, &OwnType::narrow);
  best = co_await Try(narrow);
  if (!best && inference.inferred) best.emplace(*inference.inferred).types = given;
  if (!best) best = co_await Withdraw(narrow, groups);
  if (!best) co_return best;
  for (const Group& group : groups) {
    if (Spent()) break;
    const TypeOids widened = With(best->types, group, offered, &OwnType::wide);
    std::optional<Typing> better = co_await Try(widened);
    const bool untyped =
        std::ranges::all_of(group, [&](std::size_t i) { return best->types[i] == 0; });
    if (!better && untyped) {
      const TypeOids narrowed = With(best->types, group, offered, &OwnType::narrow);
      better = co_await Try(narrowed);
    }
    if (better) best = std::move(better);
  }
  co_return stopped_ ? std::nullopt : best;
}

// Takes back the own types that PostgreSQL objects to. It reports one error at a time, so a step
// that moves the error is progress.
Task<std::optional<Typing>> TypeSearch::Withdraw(TypeOids types, const std::vector<Group>& groups) {
  Answer current = co_await Ask(types);
  for (bool moved = true; moved;) {
    moved = false;
    for (const Group& group : groups) {
      TypeOids fewer = types;
      for (const std::size_t i : group) fewer[i] = 0;
      Answer answer = co_await Ask(fewer);
      if (answer.typing) co_return std::move(answer.typing);
      if (answer.sqlstate.empty()) co_return std::nullopt;
      if (answer.position == current.position || LacksAType(answer.sqlstate)) continue;
      types = std::move(fewer);
      current = std::move(answer);
      moved = true;
    }
  }
  co_return std::nullopt;
}

bool TypeSearch::Spent() const {
  return stopped_ || tried_.size() >= kMaxTrials ||
         tried_.size() * statement_.shape.types.size() >= kMaxTriedTypes;
}

Task<Describer::Answer> TypeSearch::Ask(const TypeOids& types) {
  if (stopped_) co_return Answer();
  if (const auto found = tried_.find(types); found != tried_.end()) co_return found->second;
  if (Spent()) co_return Answer();
  const std::optional<Answer> answer = co_await describer_.Describe(types);
  stopped_ = !answer;
  co_return tried_[types] = answer.value_or(Answer());
}

}  // namespace pgkeel
