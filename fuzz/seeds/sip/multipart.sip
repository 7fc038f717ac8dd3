MESSAGE sip:ue7@10.0.0.7:5060;transport=tcp SIP/2.0
Via: SIP/2.0/TCP 192.0.2.1:5060;rport;branch=z9hG4bK1, SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK0
From: "A, b" <sip:mc-server@ims.example.org>;tag=1
To: <sip:ue7@ims.example.org>
Call-ID: 1@example.org
CSeq: 2 MESSAGE
P-Asserted-Identity: <sip:mc-server@ims.example.org>,
 <tel:+15550100>
Content-Type: multipart/mixed;boundary="out"
Content-Length: 988

--out
Content-Type: application/vnd.3gpp.mcptt-info+xml

<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><alert-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></alert-ind><mcptt-client-id type="Normal"><mcpttString>urn:uuid:1</mcpttString></mcptt-client-id><alert-ind-rcvd type="Normal"><mcpttBoolean>true</mcpttBoolean></alert-ind-rcvd></mcptt-Params></mcpttinfo>

--out
Content-Type: multipart/related;boundary=in

--in
Content-Type: application/vnd.3gpp.mcptt-location-info+xml

<l:location-info xmlns:l="urn:3gpp:ns:mcpttLocationInfo:1.0"><l:Configuration><l:MinimumIntervalLength>900</l:MinimumIntervalLength></l:Configuration><l:Configuration ConfigScope="Update"><l:EmergencyLocationInformation><l:ServingEcgi/></l:EmergencyLocationInformation><l:TriggeringCriteria><l:PeriodicReport TriggerId="a&amp;b"><![CDATA[5]]></l:PeriodicReport></l:TriggeringCriteria></l:Configuration><l:Request RequestID="1" refresh="true"/></l:location-info>

--in--
--out--
