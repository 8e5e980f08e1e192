#include "server/config/paths.h"

#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <system_error>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "text/given_value.h"
#include "text/utf8.h"

namespace pgkeel {

std::string ResolveSettingPath(const std::string& name, const std::string& path,
                               const std::string& home, std::vector<std::string>& warnings) {
  const std::string expanded = ExpandPath(path, home);
  std::string resolved = ResolvePath(path, home);
  if (resolved != expanded) {
    warnings.push_back(absl::StrCat(
        name, " uses ./", Printable(path), " in the working folder, which exists under that very ",
        "name, and not ", Printable(expanded), PathExists(expanded) ? ", which exists too" : "",
        "; move it while pgkeel is stopped, or start the path with ./ to keep it"));
  } else if (resolved.starts_with('~') || resolved.starts_with('$') ||
             (absl::StrContains(resolved, "/$") && !resolved.starts_with("./"))) {
    warnings.push_back(
        absl::StrCat(name,
                     " has a ~ or $ that is taken as it stands, since only a known "
                     "home folder at the start is expanded; write the path in full"));
  }
  return resolved;
}

std::optional<std::string> FolderProblem(const std::string& path) {
  std::error_code error;
  std::filesystem::path nearest = std::filesystem::absolute(path, error);
  while (nearest.has_relative_path() && !PathExists(nearest)) nearest = nearest.parent_path();
  // The final "." fails for anything but a folder.
  if (access((nearest / ".").c_str(), W_OK | X_OK) == 0) return std::nullopt;
  error.assign(errno, std::generic_category());
  return absl::StrCat("cannot write in ", Printable(nearest.string()), ": ", error.message());
}

}  // namespace pgkeel
