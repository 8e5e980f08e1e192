// DATABASE_URL, with the input as the middle of its password.
#include "absl/strings/escaping.h"
#include "server/config/database_url.h"
#include "tests/fuzz/properties.h"

namespace pgkeel::fuzz {
namespace {

bool ShowsPassword(const std::string& text) {
  return text.find("Hunt") != std::string::npos || text.find("Er2") != std::string::npos;
}

std::string PercentEncoded(const std::string& text) {
  std::string encoded;
  for (const char c : text) encoded += "%" + absl::BytesToHexString({&c, 1});
  return encoded;
}

}  // namespace

void CheckUrl(const std::string& input) {
  if (input.find('\0') != std::string::npos) return;  // no variable or flag can hold one
  Holds(!ShowsPassword(std::string(ParseDatabaseUrl(input).status().message())),
        "an error quotes nothing");

  const std::string password = "Hunt" + input + "Er2";
  const auto exact = ParseDatabaseUrl("postgres://app:" + PercentEncoded(password) + "@db/shop");
  Holds(exact.ok() && exact->at("password") == password, "an encoded password is taken exactly");

  // With "name=" in it, the text may be another, valid, string that nobody can tell from the slip.
  const bool ambiguous = input.find('=') != std::string::npos;
  for (const std::string& text :
       {"postgresql://app:" + password + "@db:5432/shop",
        "postgresql+asyncpg://app:" + password + "@db",
        "postgresql://db/shop?user=app&password=" + password,
        "postgresql://db?password=" + password, "host=db password=" + password + " user=app",
        "host=db password='" + password + "' user=app"}) {
    const auto parameters = ParseDatabaseUrl(text);
    Holds(!ShowsPassword(std::string(parameters.status().message())), "an error quotes nothing");
    if (!parameters.ok() || ambiguous) continue;
    for (const auto& [keyword, value] : *parameters) {
      Holds(keyword == "password" || !ShowsPassword(value),
            "no part of a password becomes a parameter that errors print");
    }
  }
}

}  // namespace pgkeel::fuzz
