-- What the name, type and comment of a column say about it.

-- kinds: the values that can hold it (see _value_kind), NULL for any. Where a column fits several
-- categories the lowest rank wins. mask is used where it fits the type, and redact elsewhere.
-- Tokens would give away a category with few values by their frequencies.
CREATE VIEW agentmask._categories (rank, category, prefix, mask, kinds) AS VALUES
    (1,  'national_id', 'NID', 'token',  '{text,integer,number,uuid}'::text[]),
    (2,  'card',        'CRD', 'token',  '{text,integer,number}'),
    (3,  'bank',        'BNK', 'token',  '{text,integer,number}'),
    (4,  'credential',  'SEC', 'redact', '{text,integer,number,uuid}'),
    (5,  'email',       'EMA', 'token',  '{text}'),
    (6,  'ip_address',  'IPA', 'token',  '{text,integer,number}'),
    (7,  'phone',       'PHO', 'token',  '{text,integer,number}'),
    (8,  'device',      'DEV', 'token',  '{text,integer,number,uuid}'),
    (9,  'username',    'USR', 'token',  '{text,integer,number}'),
    (10, 'birth',       'DOB', 'bucket', '{text,integer,number,date,interval}'),
    (11, 'health',      'HEA', 'redact', NULL),
    (12, 'demographic', 'DEM', 'redact', NULL),
    (13, 'income',      'PAY', 'redact', '{text,integer,number,enum}'),
    (14, 'location',    'GEO', 'redact', '{text,integer,number}'),
    (15, 'address',     'ADR', 'token',  '{text,integer,number,enum}'),
    (16, 'name',        'NAM', 'token',  '{text}'),
    (17, 'link',        'URL', 'token',  '{text}'),
    (18, 'personal',    'PER', 'token',  NULL),
    (19, 'json',        'JSN', 'redact', '{}'),
    (20, 'free_text',   'TXT', 'redact', '{}'),
    (21, 'binary',      'BIN', 'redact', '{}'),
    (22, 'unknown',     'TOK', 'token',  '{}');

-- A term is up to three words, written without spaces or accents; its English plural counts too.
-- One that starts with * also counts inside a longer word. A sense is a category, a category that
-- holds only in a table about people (weak:), or one of the roles explained further down.
CREATE VIEW agentmask._vocabulary (sense, terms) AS VALUES
    ('national_id', 'ssn *socialsecurity socsec socialinsurance *nationalid nationalinsurance nationalnumber
        nino ninumber nin sin tin itin ein *taxid taxnumber taxno taxpayer taxfilenumber tfn vatnumber vatid
        vatno *passport driverlicense driverslicense drivinglicense driverlicence driverslicence drivinglicence
        licensenumber licencenumber licenseno dlnumber idcard idnumber identitycard govid governmentid
        identitynumber personalid personalnumber citizenid voterid documentnumber visanumber nhs nhsnumber mrn
        medicalrecordnumber npi dni nie nif cif cpf cnpj rg curp rut cuit cuil cedula *pasaporte *passaporte
        *passeport *reisepass *ausweis steuerid *steuernummer *sozialversicherung svnr nir securitesociale
        numsecu insee *codicefiscale partitaiva bsn pesel nip *personnummer cpr hetu rodnecislo snils inn
        *aadhaar aadhar nric nik ktp tckn kimlik cnic sfz nationalidentification taxidentification'),
    ('card', '*creditcard debitcard *cardnumber cardnum cardno ccnum ccnumber ccno pan cvv cvc ccv lastfour
        lastdigits cardlast cclast ccexp cardexp cardexpiry expmonth expyear *tarjeta cartao *kreditkarte
        cartebancaire numerocarte'),
    ('bank', 'iban bban bic swift bankaccount *accountnumber accountno accountnum acctno acctnum acctnumber
        routingnumber sortcode bsb ifsc clabe rib *kontonummer kontonr blz *bankverbindung cuentabancaria
        numerocuenta contabancaria *rekening wallet walletaddress'),
    ('credential', '*password *passwd pwd pw pass passhash passcode *passphrase *secret token *apikey
        accesskey privatekey privkey authkey signingkey encryptionkey sshkey publickey licensekey sessionkey
        activationkey *accesstoken *authtoken *refreshtoken *credential salt otp totp pin jwt cookie nonce
        bearer encrypted crypted cipher ciphertext recoverycode backupcode resetcode verificationcode
        confirmationcode activationcode accesscode authcode invitecode securitycode securityanswer
        securityquestion connectionstring dsn *passwort *kennwort *contrasena clave senha motdepasse mdp
        *wachtwoord haslo parola parol sifre losenord heslo mima'),
    ('email', '*email mail eml mailaddress mailaddr bcc replyto *correo courriel mel epost eposta youxiang'),
    ('ip_address', 'ip ipv ipaddr *ipaddress remoteaddr remoteaddress remotehost clientaddr forwardedfor'),
    ('phone', '*phone ph phn tel telno telnr *telefon mobile mobil mob cell cellular fax telefax msisdn
        whatsapp contactnumber contactno callerid pager celular movil telemovel portable handy *rufnummer
        cellulare *telefoon gsm puhelin shouji dianhua'),
    ('device', 'imei imsi iccid udid idfa gaid mac macaddr *macaddress *useragent ua *fingerprint
        advertisingid vin licenseplate licenceplate numberplate platenumber *kennzeichen placa'),
    ('username', '*username uname *nickname nick screenname loginname twitter facebook linkedin instagram
        skype telegram discord github wechat openid orcid *benutzername *gebruikersnaam pseudo apelido'),
    ('birth', '*birth dob yob bday bdate born age death deceased died dod *geburt gebdat *naissance
        *nacimiento fechanac *nascimento *nascita *geboorte *urodzenia fodelsedatum narozeni dogum lahir
        edad idade leeftijd wiek shengri'),
    ('health', '*diagnos dx icd medical medication *prescri *allerg *symptom disease illness *disabilit blood
        bmi hiv *pregnan smoker smoking *vaccin immunization treatment therapy surgery mentalhealth
        healthcondition healthstatus clinical heartrate glucose cholesterol *diabet cancer genetic dna
        *biometric sick dosage dietary insurancenumber policynumber *krankheit *enfermedad *maladie doenca
        *alergi'),
    ('demographic', '*gender sex sexual sexuality pronoun *ethnic racial hispanic *religio caste *marital
        married civilstatus *nationalit citizenship immigration veteran political unionmember criminal
        conviction *geschlecht *familienstand *staatsangehorig konfession sexo sexe sesso *geslacht plec
        estadocivil etatcivil *nacionalidad cinsiyet xingbie'),
    ('income', '*salary *salari sal wage *income payrate hourlyrate basepay netpay grosspay annualpay
        compensation earning payroll networth creditscore creditrating fico gehalt lohn *einkommen *salaire
        sueldo renda stipendio reddito loon wynagrodzenie maas gaji'),
    ('location', '*latitude *longitude lat lon lng latlng latlon coord coordinate gps geo geohash geolocation
        latitud longitud *breitengrad *langengrad'),
    ('address', '*address addr adr *street city town suburb zip *zipcode *postcode *postal pincode pobox
        housenumber houseno apartment apt hometown residence *adress *adres *strasse *hausnummer plz
        *postleitzahl wohnort ort stadt rue ville *direccion domicilio calle ciudad *endereco logradouro rua
        bairro cidade cep morada *indirizzo citta straat huisnummer woonplaats ulica miasto alamat dizhi'),
    ('name', '*firstname *lastname *middlename *fullname *surname *forename *givenname *familyname
        *maidenname realname legalname preferredname namefirst namelast fname lname mname firstnm lastnm
        initials middleinitial cardholder nameoncard nextofkin emergencycontact *vorname *nachname
        *familienname *ansprechpartner *prenom nomdefamille nomcomplet *apellido nombrecompleto *sobrenome
        nomecompleto *cognome *voornaam *achternaam imie *nazwisko fornamn efternamn jmeno prijmeni soyad
        familiya fio xingming'),
    ('link', '*avatar selfie headshot profileurl profileimage profilepicture profilephoto'),
    ('personal', 'pii phi gdpr personaldata personalinformation personallyidentifiable sensitive confidential'),

    ('weak:name', 'name nm nom nombre nome naam nama isim first last middle title suffix salutation alias'),
    ('weak:phone', 'extension ext'),
    ('weak:username', 'login handle slug uid'),
    ('weak:address', 'state province region county district location building floor room'),
    ('weak:health', 'weight height condition health pulse temperature'),
    ('weak:demographic', 'race children dependent education alter genero genre party orientation faith'),
    ('weak:income', 'pay rate bonus commission balance credit debt pension'),
    ('weak:link', 'photo picture pic image img foto url website homepage signature resume cv'),
    ('weak:personal', 'hire hired termination terminated grade gpa score mark company employer occupation'),

    ('free_text', 'note comment remark body content message msg text txt bio biography about feedback review
        reason subject answer question reply response request transcript detail instruction memo summary
        description desc descr query payload data log error html observation bemerkung notiz kommentar
        commentaire remarque comentario observacion observaciones observacao nota opmerking uwagi info'),

    -- Someone, or a table of them.
    ('people', 'usr person people customer cust client member employee emp staff worker patient student pupil
        teacher instructor tutor doctor physician nurse contact author owner manager supervisor admin agent
        driver passenger guest visitor subscriber applicant candidate lead donor volunteer resident citizen
        voter buyer seller sender recipient receiver payer payee holder beneficiary borrower assignee reporter
        reviewer approver creator editor actor player participant attendee speaker spouse mother father guardian
        child friend profile account identity by kunde kunden mitarbeiter benutzer personen patienten schuler
        cliente clienti usuario empleado persona paciente alumno aluno pessoa funcionario utilisateur employe
        personne eleve utente utenti dipendente klant klanten medewerker gebruiker klient pracownik uzytkownik
        to moderator user'),
    -- Something that is not a person, or a table of them.
    ('thing', 'product item article sku variant category subcategory brand manufacturer model catalog plan tier
        feature tag label type kind status role permission privilege policy department dept division country
        currency language locale region territory zone timezone state store shop warehouse stock inventory
        shipper carrier method unit tax rate price promotion discount campaign course lesson topic genre film
        movie album track book game sport league season service module plugin app package version migration
        queue job workflow stage step template theme color size material ingredient recipe menu page section
        channel forum board badge level priority rule metric option attribute property field class schema table
        column index airport airline aircraft station route produkt artikel kategorie producto produto categoria
        produit categorie prodotto pais pays land group playlist organization organisation company team project
        event shift offer source province'),
    -- The last word of a column that holds a reference.
    ('key', 'id uuid guid pk fk sk oid'),
    -- The last word of a column that describes what the other words name, without holding it.
    ('about', 'type kind status count cnt format provider method mode enabled verified confirmed required
        length algorithm version attempt limit flag template frequency preference visibility sent size used'),
    -- The last word of a column that holds one of a few codes.
    ('code', 'type kind status state stage phase category class tier plan level priority severity role mode
        method format currency locale language lang timezone tz country countrycode currencycode iso unit uom
        sku upc ean isbn gtin color colour size brand model version channel platform provider action event
        operation verb scope visibility frequency interval period direction environment env protocol mimetype
        mime encoding algorithm extension queue theme layout style icon genre rating segment department dept
        region outcome strategy permission flag position side term symbol quarter weekday typ art wahrung
        waehrung sprache tipo estado situacao moneda moeda idioma statut etat devise langue stato valuta pais
        pays land categoria categorie kategorie source access'),
    -- The last word of a column that names or describes something.
    ('title', 'name nm title label slug code description desc descr summary abbreviation abbr caption identifier
        number no bezeichnung beschreibung titel nom libelle titre nombre titulo descripcion codigo nome
        descricao descrizione naam nazwa'),
    ('measure', 'count cnt qty quantity amount amt total subtotal sum price cost fee tax vat discount cent
        revenue profit margin freight shipping refund balance budget credit debit rate ratio percent percentage
        pct factor avg average min max minimum maximum limit threshold quota capacity stock unit size length
        width height depth weight volume distance byte duration second sec millisecond ms minute hour day week
        month quarter year position pos order sort rank index idx seq sequence line step level priority score
        rating point star vote like view click hit download attempt retry version revision lft rgt offset port
        timeout ttl seat mask preis betrag menge anzahl summe bestand precio cantidad importe monto preco valor
        quantidade prix montant quantite prezzo quantita importo prijs aantal bedrag cena ilosc sale ytd karma
        probability confidence quorum interval vacation'),
    -- What happens to a record.
    ('event', 'at on timestamp ts create created creation update updated modified modify changed edited inserted
        added delete deleted removed archived active inactive activated enabled disabled verified confirmed
        approved accepted locked blocked banned suspended published public private visible hidden default
        primary admin staff superuser system test login logout signup signin seen visit activity registered
        registration joined start started end ended begin valid expire expired expiry expiration due sent read
        opened closed completed finished cancelled canceled paid shipped delivered notify notification
        newsletter subscribed optin consent allow show can erstellt geandert aktiv creado creacion actualizado
        activo ativo cadastro criado actif attivo invoice ship delivery payment purchase transaction effective
        issued renewal scheduled submitted processed received returned remind reminder subscribe receive accept
        moderator discontinued draft featured available term');

-- Term to senses. It is IMMUTABLE so that a plan works it out once.
CREATE FUNCTION agentmask._lexicon() RETURNS jsonb
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT jsonb_object_agg(form, senses) FROM (
        SELECT form COLLATE "C", jsonb_agg(DISTINCT sense)
        FROM agentmask._vocabulary, regexp_split_to_table(terms, '[\s*]+') term, LATERAL (VALUES (term), (CASE
            WHEN length(term) < 3 AND term NOT IN ('id', 'ip') THEN term
            WHEN term ~ '[^aeiou]y$' THEN left(term, -1) || 'ies'
            WHEN term ~ '(s|x|ch|sh)$' THEN term || 'es'
            ELSE term || 's' END)) f(form)
        WHERE term <> '' GROUP BY 1) entry(form, senses)
$$;

CREATE FUNCTION agentmask._stem_pattern() RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(stem[1], '|') FROM agentmask._vocabulary, regexp_matches(terms, '\*(\w+)', 'g') stem
$$;

-- The words of snake_case, camelCase or prose, in lower case, without accents or digits.
CREATE FUNCTION agentmask._words(label text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    plain text COLLATE "C" := coalesce(label, '');
    letter text[];
BEGIN
    IF plain ~ '[^ -~]' THEN
        -- Escapes keep this file loadable in every server encoding.
        FOREACH letter SLICE 1 IN ARRAY ARRAY[
            ['a', '[\u00c0-\u00c5\u00e0-\u00e5\u0100-\u0105]'], ['c', '[\u00c7\u00e7\u0106-\u010d]'],
            ['e', '[\u00c8-\u00cb\u00e8-\u00eb\u0112-\u011b]'], ['l', '[\u0141\u0142]'],
            ['i', '[\u00cc-\u00cf\u00ec-\u00ef\u0130\u0131]'], ['n', '[\u00d1\u00f1\u0143-\u0148]'],
            ['o', '[\u00d2-\u00d6\u00d8\u00f2-\u00f6\u00f8]'], ['s', '[\u015a-\u0161]'], ['ss', '\u00df'],
            ['u', '[\u00d9-\u00dc\u00f9-\u00fc]'], ['z', '[\u0179-\u017e]']]
        LOOP
            plain := regexp_replace(plain, letter[2], letter[1], 'g');
        END LOOP;
    END IF;
    IF plain <> lower(plain) THEN
        plain := lower(regexp_replace(plain, '(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})', ' ', 'g'));
    END IF;
    RETURN array_remove(regexp_split_to_array(plain, '[^a-z]+'), '');
END $$;

-- Splits words that were written as one: orderdate, customerid, countryregioncode.
CREATE FUNCTION agentmask._unglue(word text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    cut integer := regexp_instr(word COLLATE "C", '(?<=...)(id|key|name|date|time|type|status|code|count|price|cost|'
                                                  'amount|amt|qty|pct|total|number|level|flag|rate|year|by)$');
    ending text[] := '{}';
BEGIN
    IF cut > 0 THEN
        ending := ARRAY[substr(word, cut)];
        word := left(word, cut - 1);
    END IF;
    IF NOT agentmask._lexicon() ? word THEN
        FOR i IN 3 .. least(length(word) - 4, 16) LOOP
            IF agentmask._lexicon() ?& ARRAY[left(word, i), substr(word, i + 1)] THEN
                RETURN ARRAY[left(word, i), substr(word, i + 1)] || ending;
            END IF;
        END LOOP;
    END IF;
    RETURN word || ending;
END $$;

-- senses: those of every term in a name or comment. head: those of its last word.
-- lead: those of stems and of terms before it. phrase: those of longer terms that end with it.
CREATE FUNCTION agentmask._read_label(label text, OUT senses jsonb, OUT head jsonb, OUT lead jsonb,
                                      OUT phrase jsonb, OUT words text[])
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    word text COLLATE "C";
    longer jsonb;
BEGIN
    senses := '[]';
    head := '[]';
    lead := '[]';
    phrase := '[]';
    words := '{}';
    FOREACH word IN ARRAY agentmask._words(label) LOOP
        IF length(word) < 5 OR agentmask._lexicon() ? word THEN
            words := words || word;
        ELSE
            -- Stems are looked for before a split can cut through one.
            senses := senses || coalesce(agentmask._lexicon() -> regexp_substr(word, agentmask._stem_pattern()), '[]');
            words := words || agentmask._unglue(word);
        END IF;
    END LOOP;
    FOR i IN 1 .. cardinality(words) LOOP
        word := words[i];
        head := coalesce(agentmask._lexicon() -> word, '[]');
        longer := coalesce(agentmask._lexicon() -> (words[i - 1] || word), '[]')
               || coalesce(agentmask._lexicon() -> (words[i - 2] || words[i - 1] || word), '[]');
        lead := senses;
        phrase := longer;
        senses := senses || head || longer;
    END LOOP;
END $$;

CREATE FUNCTION agentmask._value_kind(type oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN family <> 'other' THEN family
        WHEN typname IN ('inet', 'cidr') THEN 'ip_address'
        WHEN typname IN ('macaddr', 'macaddr8') THEN 'device'
        WHEN typname IN ('point', 'geometry', 'geography', 'earth') THEN 'location'
        WHEN typname IN ('daterange', 'tsrange', 'tstzrange') THEN 'time'
        WHEN typcategory = 'B' THEN 'boolean'
        WHEN typcategory = 'E' THEN 'enum'
        ELSE 'other'
    END FROM pg_type, agentmask._type_family(type) family WHERE oid = (SELECT agentmask._base_type(type))
$$;

-- The first category among these senses that a value of this kind can hold.
CREATE FUNCTION agentmask._first_category(senses jsonb, kind text, qualifier text DEFAULT '') RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (SELECT category FROM agentmask._categories
            WHERE senses ? (qualifier || category)
              AND (kinds IS NULL OR kind = ANY (kinds) OR (kind IN ('json', 'bytea', 'other') AND kinds <> '{}'))
            ORDER BY rank LIMIT 1);
END $$;

CREATE FUNCTION agentmask._label_category(label text, kind text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name record := agentmask._read_label(label);
    senses jsonb := name.senses;
BEGIN
    IF name.head ? 'key' AND kind IN ('integer', 'number', 'uuid') THEN
        -- address_id points at an address; tax_id and gender_id are the fact itself.
        senses := name.phrase || to_jsonb(ARRAY(
            SELECT s FROM unnest('{national_id,demographic,username}'::text[]) s WHERE name.lead ? s));
    ELSIF name.head ? 'about' OR (kind = 'date' AND name.head ? 'event') THEN
        -- email_status is no email; hiv_status is about health.
        senses := name.phrase || to_jsonb(ARRAY(
            SELECT s FROM unnest('{birth,health,demographic,personal}'::text[]) s WHERE senses ? s));
    ELSIF name.lead ? 'people' AND name.head ? 'title' AND name.head ? 'weak:name' AND NOT name.lead ? 'thing' THEN
        senses := senses || '"name"';
    ELSIF kind IN ('integer', 'number') AND name.words[cardinality(name.words)] = 'tokens' THEN
        -- A language model's, counted.
        senses := name.lead;
    END IF;
    RETURN agentmask._first_category(senses, kind);
END $$;

-- The category that a column's name, type or comment points to, and which of them did.
CREATE FUNCTION agentmask._declared_category(col name, kind text, type_name name, comment text,
                                             OUT category text, OUT source text)
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    senses jsonb;
BEGIN
    source := 'type';
    category := CASE WHEN kind IN ('ip_address', 'device', 'location') THEN kind END;
    IF category IS NULL THEN
        source := 'name';
        category := agentmask._label_category(col, kind);
    END IF;
    IF category IS NULL AND type_name IS NOT NULL THEN
        source := 'type';
        category := agentmask._label_category(type_name, kind);
    END IF;
    IF category IS NULL AND comment IS NOT NULL THEN
        source := 'comment';
        comment := regexp_replace(left(comment, 1000), '\m(no|not|non)[ -](pii|sensitive|confidential)', '', 'gi');
        senses := (agentmask._read_label(comment)).senses;
        -- A key's comment tends to describe the row that it points at.
        IF kind <> 'text' AND (agentmask._read_label(col)).head ? 'key' THEN
            senses := to_jsonb(ARRAY(SELECT s FROM unnest('{national_id,personal}'::text[]) s WHERE senses ? s));
        END IF;
        category := agentmask._first_category(senses, kind);
    END IF;
END $$;

-- The name of a domain, enum or other type that a user defined.
CREATE FUNCTION agentmask._own_type_name(type oid) RETURNS name
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT typname FROM pg_type WHERE oid = type AND typnamespace <> 'pg_catalog'::regnamespace
$$;

-- The category of a column whose name, type or comment looks personal or secret, else NULL.
CREATE FUNCTION agentmask._personal_category(col name, type oid, comment text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
BEGIN
    RETURN (agentmask._declared_category(col, agentmask._value_kind(type), agentmask._own_type_name(type),
                                         comment)).category;
END $$;
