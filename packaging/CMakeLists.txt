# What `cmake --install` installs, and the .deb that `cpack` makes of it.
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

foreach(program pgkeel-server pgkeel)
  if(TARGET ${program})
    install(TARGETS ${program} COMPONENT programs)
  endif()
endforeach()

if(PGKEEL_BUILD_SERVER)
  install(FILES pgkeel.service DESTINATION lib/systemd/system COMPONENT service)
  install(FILES pgkeel.env.example DESTINATION ${CMAKE_INSTALL_DATADIR}/pgkeel COMPONENT service)
endif()

install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ TYPE DOC COMPONENT docs)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/proto/pgkeel/v1
  DESTINATION ${CMAKE_INSTALL_DATADIR}/pgkeel/proto/pgkeel COMPONENT protos)

foreach(library client messages text)
  set_target_properties(pgkeel_${library} PROPERTIES EXPORT_NAME ${library})
  install(TARGETS pgkeel_${library} EXPORT pgkeelTargets COMPONENT library
    INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
endforeach()
install(DIRECTORY ${PROJECT_SOURCE_DIR}/client/include/pgkeel TYPE INCLUDE COMPONENT library)
install(DIRECTORY ${PROJECT_BINARY_DIR}/generated/pgkeel/v1
  DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/pgkeel COMPONENT library
  FILES_MATCHING PATTERN *.pb.h PATTERN *.grpc.pb.h EXCLUDE)

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/pgkeel)
# Releases only add to the library, so a program that asks for an older one can take this.
write_basic_package_version_file(pgkeelConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(EXPORT pgkeelTargets NAMESPACE pgkeel:: DESTINATION ${package_folder} COMPONENT library)
install(FILES pgkeelConfig.cmake ${CMAKE_CURRENT_BINARY_DIR}/pgkeelConfigVersion.cmake
  DESTINATION ${package_folder} COMPONENT library)

if(PROJECT_IS_TOP_LEVEL AND PGKEEL_BUILD_SERVER AND PGKEEL_BUILD_COMMAND)
  set(CPACK_GENERATOR DEB)
  set(CPACK_VERBATIM_VARIABLES ON)
  set(CPACK_STRIP_FILES ON)
  set(CPACK_PACKAGE_CONTACT "The pgkeel maintainers" CACHE STRING "The .deb's maintainer")
  set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "gRPC service in front of PostgreSQL")
  set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
    "The server with its systemd unit, the pgkeel command, the API's protos\nand the C++ client library.")
  set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
  set(CPACK_DEBIAN_PACKAGE_SECTION database)
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
  set(CPACK_DEBIAN_PACKAGE_DEPENDS passwd)
  set(CPACK_DEBIAN_PACKAGE_RECOMMENDS ca-certificates)
  # Only a program that links the client library needs these.
  set(CPACK_DEBIAN_PACKAGE_SUGGESTS
    "libabsl-dev, libgrpc++-dev, libprotobuf-dev, libssl-dev, libutf8proc-dev, pkgconf")
  file(GLOB CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA debian/*)
  set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
  include(CPack)
endif()
