<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params><alert-ind>false</alert-ind><anyExt><alert-ind-rcvd>true</alert-ind-rcvd></anyExt></mcdata-Params></mcdatainfo>
