// The paths among the settings.
#ifndef PGKEEL_SERVER_CONFIG_PATHS_H_
#define PGKEEL_SERVER_CONFIG_PATHS_H_

#include <optional>
#include <string>
#include <vector>

namespace pgkeel {

// ResolvePath for the setting `name`. Adds a warning when a ~, a variable or quotes stay in the
// path. It quotes only a path that exists, since any other may be a secret.
std::string ResolveSettingPath(const std::string& name, const std::string& path,
                               const std::string& home, std::vector<std::string>& warnings);

// Why this user could neither write in the folder nor create it. Changes nothing.
std::optional<std::string> FolderProblem(const std::string& path);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_PATHS_H_
