MESSAGE sip:ue7@10.0.0.7:5060;transport=tcp SIP/2.0
Via: SIP/2.0/TCP 192.0.2.1:5060;rport;branch=z9hG4bK1, SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK0
From: "A, b" <sip:mc-server@ims.example.org>;tag=1
To: <sip:ue7@ims.example.org>
Call-ID: 1@example.org
CSeq: 2 MESSAGE
P-Asserted-Identity: <sip:mc-server@ims.example.org>,
 <tel:+15550100>
c: application/vnd.3gpp.mcptt-location-info+xml
Content-Length: 616

<?xml version="1.0" encoding="UTF-8"?>
<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">
  <Configuration ConfigScope="Full">
    <NonEmergencyLocationInformation>
      <ServingEcgi/>
      <GeographicalCoordinate/>
      <minimumIntervalLength>1</minimumIntervalLength>
      <anyExt><R_BearingAndSpeed/></anyExt>
    </NonEmergencyLocationInformation>
    <TriggeringCriteria>
      <PeriodicReport TriggerId="every-5s">5</PeriodicReport>
      <TravelledDistance TriggerId="every-200m">200</TravelledDistance>
      <GeographicalAreaChange/>
    </TriggeringCriteria>
  </Configuration>
</location-info>
