#include "text/given_value.h"

#include <pwd.h>
#include <unistd.h>

#include <array>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"

namespace pgkeel {
namespace {

// Empty if there is no such account. An empty `user` is the one that runs this process.
std::string HomeOfAccount(const std::string& user) {
  passwd account{};
  passwd* found = nullptr;
  std::array<char, 16384> strings{};
  if (user.empty()) {
    getpwuid_r(geteuid(), &account, strings.data(), strings.size(), &found);
  } else {
    getpwnam_r(user.c_str(), &account, strings.data(), strings.size(), &found);
  }
  return found == nullptr ? "" : found->pw_dir;
}

}  // namespace

std::string_view WithoutQuotes(std::string_view text) {
  const bool quoted =
      text.size() > 2 && (text.front() == '"' || text.front() == '\'') && text.back() == text[0];
  return quoted ? text.substr(1, text.size() - 2) : text;
}

std::string ExpandPath(std::string_view path, const std::string& home) {
  path = WithoutQuotes(path);
  const std::string_view first = path.substr(0, path.find('/'));
  std::string folder;
  if (first == "~" || first == "$HOME" || first == "${HOME}") {
    folder = home.empty() ? HomeOfAccount("") : home;
  } else if (first.starts_with('~')) {
    folder = HomeOfAccount(std::string(first.substr(1)));
  }
  if (folder.empty()) return std::string(path);
  path.remove_prefix(first.size());
  if (folder.ends_with('/') && !path.empty()) folder.pop_back();
  return folder.append(path);
}

std::string ResolvePath(const std::string& path, const std::string& home) {
  return PathExists(path) ? path : ExpandPath(path, home);
}

bool PathExists(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

bool MayHoldPassword(std::string_view text) {
  std::string lower = absl::AsciiStrToLower(std::string(text));
  std::erase(lower, ' ');
  return absl::StrContains(lower, "://") || absl::StrContains(lower, "password=") ||
         lower.find('@', lower.find(':')) != std::string::npos;
}

}  // namespace pgkeel
