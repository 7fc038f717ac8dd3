SIP/2.0 401 Unauthorized
Via: SIP/2.0/TCP 192.0.2.1:5060;rport;branch=z9hG4bK1, SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK0
From: "A, b" <sip:mc-server@ims.example.org>;tag=1
To: <sip:ue7@ims.example.org>
Call-ID: 1@example.org
CSeq: 2 REGISTER
WWW-Authenticate: Digest realm="ims.example.org", nonce="abc", qop="auth", algorithm=SHA-512-256
Content-Length: 0


SIP/2.0 200 OK
Via: SIP/2.0/TCP 192.0.2.1:5060;rport;branch=z9hG4bK1, SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK0
From: "A, b" <sip:mc-server@ims.example.org>;tag=1
To: <sip:ue7@ims.example.org>
Call-ID: 1@example.org
CSeq: 2 REGISTER
Contact: <sip:ue7@10.0.0.7:5060;transport=tcp>;expires=600;+sip.instance="<urn:uuid:1>", <sips:ue7@[2001:db8::7]>;expires=0
Service-Route: <sip:orig@ims.example.org;lr>
Require: outbound
Content-Length: 0

MESSAGE sip:ue7@10.0.0.7:5060;transport=tcp SIP/2.0
Via: SIP/2.0/TCP 192.0.2.1:5060;rport;branch=z9hG4bK1, SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK0
From: "A, b" <sip:mc-server@ims.example.org>;tag=1
To: <sip:ue7@ims.example.org>
Call-ID: 1@example.org
CSeq: 2 MESSAGE
P-Asserted-Identity: <sip:mc-server@ims.example.org>,
 <tel:+15550100>
Content-Type: application/vnd.3gpp.mcptt-info+xml
Content-Length: 323

<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><alert-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></alert-ind><mcptt-client-id type="Normal"><mcpttString>urn:uuid:1</mcpttString></mcptt-client-id><alert-ind-rcvd type="Normal"><mcpttBoolean>true</mcpttBoolean></alert-ind-rcvd></mcptt-Params></mcpttinfo>
