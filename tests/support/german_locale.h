// A German locale for PostgreSQL, made without changing the system.
#ifndef PGKEEL_TESTS_SUPPORT_GERMAN_LOCALE_H_
#define PGKEEL_TESTS_SUPPORT_GERMAN_LOCALE_H_

#include <map>
#include <string>

namespace pgkeel::test {

inline constexpr const char* kGermanLocale = "de_DE.UTF-8";

// Settings for German messages, money, numbers and names of days. A test asks for them with
//   Cluster cluster(GermanSettings());   or   UseOwnCluster(GermanSettings());
// Any cluster with kGermanLocale among its settings knows the locale, as do its standbys, so SQL
// there may name it too. Messages stay English unless Cluster::HasTranslations().
std::map<std::string, std::string> GermanSettings();

// The LOCPATH under which the locale is found. The first call compiles it, and throws if it cannot.
std::string GermanLocaleFolder();

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_GERMAN_LOCALE_H_
