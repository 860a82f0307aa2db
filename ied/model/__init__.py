"""The IEC 61850 data model of a station. MMS, the GOOSE that is sent, and SCL are all made from it."""
