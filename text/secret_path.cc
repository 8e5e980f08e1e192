#include "text/secret_path.h"

#include "text/given_value.h"

namespace pgkeel {

bool PathMayBeSecret(const std::string& path, PathEvidence wanted) {
  if (wanted == PathEvidence::kNoAssignment) return path.find_first_of(":=") != std::string::npos;
  if (PathExists(path)) return false;
  if (wanted == PathEvidence::kAbsolute) {
    return !path.starts_with('/') || path.find('\n') != std::string::npos;
  }
  const std::size_t slash = path.rfind('/');
  return slash == std::string::npos || !PathExists(path.substr(0, slash));
}

}  // namespace pgkeel
