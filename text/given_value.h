// Values that reach a program with no shell in between, as from an env file or a container's
// settings, and so still have their quotes and their ~.
#ifndef PGKEEL_TEXT_GIVEN_VALUE_H_
#define PGKEEL_TEXT_GIVEN_VALUE_H_

#include <string>
#include <string_view>

namespace pgkeel {

// `text` without one pair of single or double quotes around it, if it has them and more.
std::string_view WithoutQuotes(std::string_view text);

// The path without its quotes, and with a leading ~, ~user, $HOME or ${HOME} replaced, if that
// folder is known. An empty `home` stands for the one in this user's account.
std::string ExpandPath(std::string_view path, const std::string& home);

// ExpandPath, unless something exists under the path exactly as it is written.
std::string ResolvePath(const std::string& path, const std::string& home);

bool PathExists(const std::string& path);

// Whether `text` looks like a URL or a connection string, which must not be repeated.
bool MayHoldPassword(std::string_view text);

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_GIVEN_VALUE_H_
