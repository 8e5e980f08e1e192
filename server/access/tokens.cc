#include "server/access/tokens.h"

#include <fmt/core.h>
#include <openssl/crypto.h>

#include <algorithm>
#include <map>
#include <set>

#include "absl/strings/ascii.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "server/runtime/digest.h"
#include "text/given_value.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxNameBytes = 128;

// What a line says after its token.
std::string RightsIn(const std::vector<std::string>& fields) {
  if (fields.size() < 3) return "";
  const std::string word(WithoutQuotes(fields[2]));
  return word == "read_only" || word == "readonly" ? "read-only" : word;
}

const char* Flaw(const std::vector<std::string>& fields) {
  if (fields.size() < 2 || fields.size() > 3)
    return "is not name:token or name:token:admin or name:token:read-only";
  if (fields.size() == 3 && RightsIn(fields) != "admin" && RightsIn(fields) != "read-only") {
    return "has something other than admin or read-only after the token, which cannot hold a colon";
  }
  if (fields[0].empty() || fields[0].size() > kMaxNameBytes || Printable(fields[0]) != fields[0]) {
    return "needs a name of 1 to 128 printable bytes";
  }
  if (fields[1].empty() || !std::ranges::all_of(fields[1], absl::ascii_isgraph)) {
    return "needs a token of ASCII letters, digits and punctuation, with no spaces";
  }
  return nullptr;
}

// The token without the quotes around it, or around its whole line.
std::string BareToken(const std::string& name, const std::string& token) {
  const std::string line = name + ":" + token;
  if (WithoutQuotes(name) == name && WithoutQuotes(token) == token && token.size() > 1 &&
      WithoutQuotes(line) != line) {
    return token.substr(0, token.size() - 1);
  }
  return std::string(WithoutQuotes(token));
}

}  // namespace

absl::StatusOr<Tokens> Tokens::Parse(const std::string& text) {
  Tokens tokens;
  std::set<std::string> seen;
  std::multimap<std::string, Caller> bare_tokens;
  int number = 0;
  const std::string lines = absl::StrReplaceAll(text, {{"\r\n", "\n"}, {"\r", "\n"}});
  for (absl::string_view line : absl::StrSplit(lines, '\n')) {
    ++number;
    line = absl::StripAsciiWhitespace(line);
    if (line.empty() || line.front() == '#') continue;
    std::vector<std::string> fields = absl::StrSplit(line, ':');
    for (std::string& field : fields) absl::StripAsciiWhitespace(&field);
    const char* flaw = Flaw(fields);
    if (flaw == nullptr && !seen.insert(fields[1]).second) flaw = "repeats an earlier line's token";
    if (flaw != nullptr) return absl::InvalidArgumentError(fmt::format("line {} {}", number, flaw));
    tokens.entries_.push_back({.digest = Digest().Add(fields[1]).Finish(),
                               .caller = {.name = fields[0],
                                          .admin = RightsIn(fields) == "admin",
                                          .read_only = RightsIn(fields) == "read-only"}});
    bare_tokens.emplace(BareToken(fields[0], fields[1]), tokens.entries_.back().caller);
  }
  // Where lines differ only in their quotes, each token works only as it is written.
  for (const auto& [token, caller] : bare_tokens) {
    if (seen.contains(token) || bare_tokens.count(token) > 1) continue;
    tokens.entries_.push_back({.digest = Digest().Add(token).Finish(), .caller = caller});
  }
  if (tokens.entries_.empty()) return absl::InvalidArgumentError("it has no name:token line");
  return tokens;
}

std::optional<Caller> Tokens::Find(std::string_view token) const {
  const Caller* const exact = Match(token);
  const Caller* const bare = Match(WithoutQuotes(token));
  const Caller* const found = exact != nullptr ? exact : bare;
  return found == nullptr ? std::nullopt : std::optional(*found);
}

const Caller* Tokens::Match(std::string_view token) const {
  const std::string digest = Digest().Add(token).Finish();
  const Caller* found = nullptr;
  for (const Entry& entry : entries_) {
    if (CRYPTO_memcmp(entry.digest.data(), digest.data(), digest.size()) == 0)
      found = &entry.caller;
  }
  return found;
}

}  // namespace pgkeel
