#include "server/config/database_url.h"

#include <libpq-fe.h>

#include <algorithm>
#include <memory>
#include <optional>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"

namespace pgkeel {
namespace {

using Parameters = std::map<std::string, std::string>;

constexpr std::size_t kNone = std::string_view::npos;

constexpr const char* kUrlAdvice =
    "; write postgresql://user:password@host:port/database?name=value with libpq's parameter "
    "names, and percent-encode punctuation in each part (%40 for @, %2F for /, %3F for ?, %25 "
    "for %)";
constexpr const char* kKeywordAdvice =
    "; write postgresql://user:password@host:port/database, or libpq's name=value pairs "
    "separated by spaces, with single quotes around a value that is empty or has spaces";

// What follows "postgresql://" or one of its other spellings; nothing for any other text.
std::optional<std::string> AfterScheme(std::string_view text) {
  const std::size_t end = text.find("://");
  if (end == kNone) return std::nullopt;
  const std::string scheme = absl::AsciiStrToLower(std::string(text.substr(0, end)));
  const std::string dialect = scheme.substr(0, scheme.find('+'));
  const bool one_word = std::ranges::all_of(
      scheme, [](char c) { return absl::ascii_isalnum(c) || c == '+' || c == '_' || c == '-'; });
  if (!one_word || (dialect != "postgresql" && dialect != "postgres")) return std::nullopt;
  return std::string(text.substr(end + 3));
}

// libpq ends the credentials at the first '@', and sees none if a '/' comes before that.
std::size_t CredentialsSize(std::string_view url) {
  const std::size_t end = url.find_first_of("@/");
  return end != kNone && url[end] == '@' ? end + 1 : 0;
}

bool SplitsItsPassword(std::string_view url) {
  const std::string_view credentials = url.substr(0, CredentialsSize(url));
  const std::string_view rest = url.substr(credentials.size());
  // "user:a@b@host" and "user:a/b@host": the true end of the credentials is further on.
  const std::string_view before_query = rest.substr(0, rest.find('?'));
  if (before_query.find('@') != kNone) return true;
  // "user:a@[?]/b@host": in a host's brackets, a '?' starts no query.
  const std::size_t bracket = before_query.find_last_of("[]");
  if (bracket != kNone && rest[bracket] == '[' && rest.find('@') != kNone) return true;
  // "host?password=a@b": the '@' belongs to the query.
  if (credentials.find('=', credentials.find('?')) != kNone) return true;
  // "user%3Apassword@host": the separator was encoded along with the password.
  return credentials.find(':') == kNone &&
         (credentials.find("%3A") != kNone || credentials.find("%3a") != kNone);
}

// asyncpg calls sslmode "ssl". libpq knows only "ssl=true", as "sslmode=require".
std::string WithLibpqSslMode(const std::string& url) {
  const std::size_t query = url.find('?', CredentialsSize(url));
  if (query == kNone) return url;
  return url.substr(0, query) + absl::StrReplaceAll(url.substr(query), {{"?ssl=true", "?ssl=true"},
                                                                        {"&ssl=true", "&ssl=true"},
                                                                        {"?ssl=", "?sslmode="},
                                                                        {"&ssl=", "&sslmode="}});
}

std::optional<Parameters> ParseWithLibpq(const std::string& text) {
  // libpq's explanation of an error quotes the text, so we do not ask for it.
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> options(
      PQconninfoParse(text.c_str(), nullptr), PQconninfoFree);
  if (options == nullptr) return std::nullopt;
  Parameters parameters;
  for (const PQconninfoOption* option = options.get(); option->keyword != nullptr; ++option) {
    if (option->val != nullptr) parameters[option->keyword] = option->val;
  }
  return parameters;
}

bool ArePorts(const std::string& list) {
  for (const auto port : absl::StrSplit(list, ',', absl::SkipEmpty())) {
    int number = 0;
    if (!absl::SimpleAtoi(port, &number) || number < 1 || number > 65535) return false;
  }
  return true;
}

// As in "user= password=x" and "host=h;password=x", or a whole URL given as the database.
bool SwallowsAPassword(const std::string& keyword, const std::string& value) {
  if (keyword.ends_with("password")) return false;
  return absl::StrContains(absl::AsciiStrToLower(value), "password=") ||
         ((keyword == "host" || keyword == "dbname") && absl::StrContains(value, "://"));
}

}  // namespace

absl::StatusOr<Parameters> ParseDatabaseUrl(std::string_view text) {
  const std::optional<std::string> url = AfterScheme(text);
  const auto refuse = [&url](const std::string& why) {
    return absl::InvalidArgumentError(why + (url ? kUrlAdvice : kKeywordAdvice));
  };
  if (url && SplitsItsPassword(*url)) return refuse("is unclear about where its password ends");

  const std::optional<Parameters> parameters =
      ParseWithLibpq(url ? "postgresql://" + WithLibpqSslMode(*url) : std::string(text));
  if (!parameters) return refuse("is not a connection string that libpq can read");
  for (const auto& [keyword, value] : *parameters) {
    if (keyword == "port" && !ArePorts(value)) {
      return refuse("has a port that is not a number from 1 to 65535");
    }
    if (SwallowsAPassword(keyword, value)) {
      return refuse(absl::StrCat("has a password or a URL inside its ", keyword));
    }
  }
  return *parameters;
}

}  // namespace pgkeel
