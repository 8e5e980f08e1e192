#include "tests/support/german_locale.h"

#include <memory>

#include "tests/support/postgres_programs.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {

std::map<std::string, std::string> GermanSettings() {
  return {{"lc_messages", kGermanLocale},
          {"lc_monetary", kGermanLocale},
          {"lc_numeric", kGermanLocale},
          {"lc_time", kGermanLocale}};
}

std::string GermanLocaleFolder() {
  static const std::unique_ptr<TempDir> kFolder = [] {
    auto folder = MakePostgresFolder();
    // Given a path rather than a name, localedef leaves the system's archive alone.
    RunAsPostgres(
        {"localedef", "--inputfile=de_DE", "--charmap=UTF-8", folder->Path(kGermanLocale)});
    return folder;
  }();
  return kFolder->path();
}

}  // namespace pgkeel::test
