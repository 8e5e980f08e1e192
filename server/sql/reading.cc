#include "server/sql/reading.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"

namespace pgkeel {
namespace {

constexpr std::size_t kOpeningTokens = 4;  // CREATE OR REPLACE FUNCTION
constexpr std::size_t kOverlapTokens = 8;
constexpr std::size_t kOutlineTokens = 16;

bool MayCallAFunction(std::string_view text) {
  for (std::size_t at = text.find('('); at != std::string_view::npos; at = text.find('(', at + 1)) {
    const std::size_t before = text.substr(0, at).find_last_not_of(" \t\r\n");
    if (before == std::string_view::npos || text[before] != ',') return true;
  }
  return false;
}

// Most long queries are long lists of values. Scanning those would take as long as running them,
// and would find nothing: a query leaves state only through a function, or by SELECT INTO.
bool IsOnlyValues(const Words& head) {
  const auto lower = [](char c) { return absl::ascii_tolower(c); };
  const std::string_view rest = head.unread();
  if (MayCallAFunction(rest) || head.At(head.tokens().size() - 1, {"into"})) return false;
  return head.At(0, {"insert", "update", "delete", "merge"}) ||
         std::ranges::search(rest, std::string_view("into"), {}, lower).empty();
}

// Others, such as SET TRANSACTION, may have any number of words before the one that matters.
bool SettlesItsKind(const Words& head) {
  return head.At(0, {"explain", "copy", "call"}) || (head.At(0, {"declare"}) && head.Has({"for"}));
}

}  // namespace

Reading::Reading(std::string_view sql, const FunctionNames& built_in) : built_in_(built_in) {
  const Words head(sql);
  kind_ = ClassifyWords(head, built_in_);
  if (sql.size() <= kScanWindowBytes) return;
  kind_.cacheable = false;
  kind_.kind_in_doubt =
      (head.cut_short() || head.malformed()) && !kind_.is_query && !SettlesItsKind(head);
  if (const std::string_view code = head.Code(); code.size() > kScanWindowBytes) {
    in_code_ = true;
    scan_ = WindowedScan(code);
  } else if (head.cut_short() && !(kind_.is_query && IsOnlyValues(head))) {
    scan_ = WindowedScan(SkipFiller(sql));
    for (std::size_t i = 0; i < kOpeningTokens && !head.NameAt(i).empty(); ++i)
      opening_.push_back({.extent = head.tokens()[i].text});
  }
  // The comma parts them from what follows, which does not begin a statement.
  if (!done()) opening_.push_back({.extent = ","});
}

void Reading::Advance() {
  const std::vector<SqlToken> tokens = scan_.Next();
  std::vector<SqlToken> all = opening_;
  overlap_.insert(overlap_.end(), tokens.begin(), tokens.end());
  all.insert(all.end(), overlap_.begin(), overlap_.end());
  overlap_.erase(overlap_.begin(), overlap_.end() - std::min(kOverlapTokens, overlap_.size()));
  const Words part(all);
  if (in_code_) {
    TakeCodePart(part);
    return;
  }
  TakeStatementPart(part);
  if (part.At(0, {"copy"})) FollowCopy(tokens);
}

void Reading::TakeStatementPart(const Words& part) {
  kind_.effects.Add(EffectsOf(part, built_in_));
  kind_.session.AddState(SessionEffectsOf(part));
}

void Reading::TakeCodePart(const Words& part) {
  kind_.session.AddState(SessionEffectsOfCode(part));
  if (kind_.scope == Classification::Scope::kAnywhere && CodeCommits(part))
    kind_.scope = Classification::Scope::kStandalone;
}

void Reading::FollowCopy(const std::vector<SqlToken>& tokens) {
  for (const SqlToken& token : tokens) {
    if (token.Is("(")) ++depth_;
    if (depth_ == 0 && outline_.size() < kOutlineTokens) outline_.push_back(token);
    if (token.Is(")")) --depth_;
  }
  if (!done() || kind_.scope == Classification::Scope::kRefused) return;
  const Classification outlined = ClassifyWords(Words(outline_), built_in_);
  kind_.session.copy = outlined.session.copy;
  kind_.scope = outlined.scope;
  kind_.objection = outlined.objection;
  kind_.alternative = outlined.alternative;
}

}  // namespace pgkeel
