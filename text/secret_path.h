// People give a secret by mistake where the path of its file belongs. An error must not repeat it.
#ifndef PGKEEL_TEXT_SECRET_PATH_H_
#define PGKEEL_TEXT_SECRET_PATH_H_

#include <cstdint>
#include <string>

namespace pgkeel {

// What shows that a text is a path, and not the content of the file.
enum class PathEvidence : std::uint8_t {
  kFolderExists,  // the file exists, or the folder that it would be in
  kAbsolute,      // the file exists, or the text is one line that starts with a slash
  kNoAssignment,  // it has neither the = of a setting nor the : of a URL
};

// Whether `path` lacks that evidence.
bool PathMayBeSecret(const std::string& path, PathEvidence wanted);

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_SECRET_PATH_H_
