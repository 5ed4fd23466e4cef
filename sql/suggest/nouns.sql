-- Common nouns, which say what a table or column is about. They are terms as in _vocabulary.

CREATE VIEW agentmask._nouns (senses, terms) AS VALUES
    -- Someone, or a table of them.
    ('{people}'::text[], 'usr user person people customer cust client member employee emp staff worker patient
        student stu pupil teacher instructor tutor doctor physician nurse contact author owner manager supervisor
        admin agent driver passenger guest visitor subscriber applicant candidate lead donor volunteer resident
        citizen voter buyer seller sender recipient receiver payer payee holder beneficiary borrower assignee
        reporter reviewer approver creator editor actor player participant attendee speaker spouse mother father
        guardian child friend profile account identity by to moderator individual human man men woman women kid baby
        adult sibling wife husband relative partner colleague personnel crew cast faculty professor prof lecturer
        advisor adviser mentor mentee trainee intern alumni alumnus graduate scholar researcher scientist engineer
        technician architect developer designer artist singer musician composer conductor performer writer poet
        journalist director producer actress host presenter athlete coach referee captain pilot chef cook officer
        official president chair chairman ceo founder head boss chief leader principal dean minister governor mayor
        senator representative rep delegate judge lawyer attorney witness victim suspect offender inmate prisoner
        defendant plaintiff soldier priest clerk cashier assistant secretary consultant contractor freelancer
        salesperson landlord renter investor shareholder entrepreneur winner loser champion nominee contestant
        opponent fan follower invitee respondent claimant caller courier therapist dentist surgeon carer caregiver
        prospect who whom sailor seaman astronaut swimmer runner rider cyclist boxer wrestler golfer gymnast skier
        jockey goalkeeper umpire dancer painter sculptor photographer drummer guitarist comedian celebrity spokesman
        spokesperson politician councillor diplomat ambassador king queen monarch bishop pastor nun monk waiter
        waitress barista bartender steward stewardess nanny maid janitor guard mechanic electrician farmer accountant
        auditor analyst inspector examiner librarian pharmacist midwife paramedic veterinarian recruiter recruit
        apprentice retiree pensioner heir bride groom son daughter brother sister orphan refugee migrant tourist
        traveller traveler shopper bidder debtor creditor guarantor policyholder trustee lessee occupant neighbor
        neighbour roommate teammate classmate inventor organizer organiser curator commander
        kunde kunden mitarbeiter benutzer personen patienten schuler lehrer cliente clienti usuario empleado persona
        paciente alumno aluno pessoa funcionario utilisateur employe personne eleve utente utenti dipendente klant
        klanten medewerker gebruiker klient pracownik uzytkownik'),
    -- A public place or institution, whose address is nobody's home.
    ('{thing,place}', 'country state province region territory county district continent city town village
        municipality borough zone market store shop branch outlet warehouse depot factory plant mill mine office
        headquarter airport airfield station terminal port harbor harbour school college university campus
        institution institute library museum gallery theater theatre cinema stadium arena venue circuit park zoo
        hotel restaurant cafe pub bakery hospital clinic pharmacy church temple mosque bank mall facility center
        centre attraction landmark monument mountain river lake island sea ocean forest beach bridge tunnel dam
        highway capital origin destination railway department dept division ministry embassy winery brewery nation
        prefecture canton precinct constituency neighborhood neighbourhood supermarket boutique showroom dealership
        kiosk bar bistro canteen nightclub casino resort hostel motel inn campground gym spa salon aquarium
        auditorium racetrack marina pier dock lighthouse castle palace cathedral synagogue academy observatory
        refinery quarry reservoir canal volcano valley desert glacier waterfall trail datacenter hub pais pays land
        stadt ville ciudad cidade filiale tienda loja magasin'),
    -- An organisation. Its own phone number or address does not make its table one of people.
    ('{thing,business}', 'company organization organisation org business firm enterprise corporation manufacturer
        maker brand publisher supplier vendor merchant distributor retailer shipper carrier airline agency studio
        club band orchestra league association committee council union charity foundation
        franchise conglomerate subsidiary startup insurer wholesaler broadcaster entreprise empresa firma'),
    -- A thing that is the same for everybody: goods, works, classifications.
    ('{thing}', 'product article sku variant category subcategory model catalog catalogue plan tier feature type kind
        status role permission privilege policy currency language locale timezone stock inventory method unit tax
        rate price promotion discount course lesson genre film movie album track song book game sport season
        service module plugin app package version migration queue theme color colour size material ingredient menu
        forum badge level priority metric class schema table column index aircraft route shift offer source team
        good merchandise part component equipment machine appliance tool furniture accessory toy food dish meal drink
        beverage wine beer coffee tea fruit vegetable grape crop flavor flavour vehicle car truck bus train
        locomotive ship boat vessel plane airplane rocket satellite bike bicycle engine fuel flight journal magazine
        newspaper publication paper volume edition series episode show cartoon musical opera painting sculpture
        artwork music instrument exhibition festival concert conference tournament competition championship cup race
        match fixture award prize medal trophy discipline program programme degree major curriculum semester skill
        qualification industry sector segment platform browser software hardware chip network protocol format
        standard species breed animal planet galaxy mineral element chemical compound enzyme
        protein storm weather climate battle war election holiday amenity building tower road classroom dorm
        dormitory laboratory lab ticker exchange fund commodity make cost fee period quarter
        classification taxonomy domain area tariff dimension measure uom
        certification specialty speciality specialization profession characteristic specification finish style
        fabric garment apparel clothing shoe jewelry jewellery cosmetic gadget electronic computer laptop tablet
        smartphone camera lens printer keyboard television radio battery cable sensor processor
        motor pump valve turbine generator tyre tire wheel container pallet crate bundle kit grocery snack dessert
        cake bread cheese pizza sandwich cocktail spice herb cereal nutrient cuisine tree flower seed fish bird
        insect mammal fossil gene molecule atom bond moon comet asteroid spacecraft mission ferry yacht tram taxi van
        tractor trailer motorcycle scooter helicopter drone weapon armor spell quest achievement puzzle novel comic
        chapter poem dictionary anthem soundtrack podcast broadcast documentary anime ballet exhibit artifact
        workshop seminar lecture syllabus ceremony contest marathon olympic earthquake
        hurricane wildfire forecast statute regulation treaty patent
        produkt artikel kategorie producto produto categoria produit categorie prodotto'),
    -- A thing that people make for themselves. Its name is private once its table leads to a person.
    ('{thing,made}', 'item tag label campaign topic job workflow stage step template recipe page section channel board
        rule option attribute property field group playlist project event workspace list collection folder dashboard
        chart report form survey poll quiz calendar room space site activity goal budget asset device pet trip tour
        milestone sprint pipeline repository repo dataset view widget integration position'),
    -- Something that a person wrote, keeps or did, even if the table does not say who.
    ('{private}', 'message msg note comment post draft document doc file attachment upload photo image video
        recording conversation chat thread ticket issue case complaint task todo reminder bookmark favorite favourite
        wishlist diary entry notification alert appointment meeting call letter review feedback response answer
        submission request inquiry enquiry deal opportunity order invoice payment transaction transfer expense
        purchase booking reservation shipment delivery claim loan contract application visit log history audit');

-- Words that occur in the names of things and seldom in those of people. It is IMMUTABLE so that a plan works
-- it out once.
CREATE FUNCTION agentmask._common_words() RETURNS jsonb
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT jsonb_object_agg(form, true)
    FROM (SELECT terms FROM agentmask._nouns WHERE 'thing' = ANY (senses)
          UNION ALL
          SELECT 'the of and & for in on at with from no not yes new old north south east west central national
              international united royal grand great high low open public general inc ltd llc co corp gmbh plc fc
              system science technology management other none unknown basic premium free small medium large
              a an or into over under out up off all my your our this that is are how what why first second third
              last final full half top best big little mini super ultra plus pro max extra classic deluxe special
              regular advanced digital electric automatic manual mobile wireless portable global world local regional
              european american african asian pacific atlantic northern southern eastern western upper lower modern
              ancient daily weekly monthly annual summer winter spring night day time life death love story history
              art arts health energy power water air fire ice earth space sun star dark blue red yellow purple orange
              silver golden steel iron plastic leather cotton paper glass organic fresh hot cold sweet chocolate
              chicken milk juice oil sauce soup salad business finance financial marketing sales support research
              development engineering education training design media news data information security operations
              resources solutions holdings limited express line plaza square street avenue house home garden
              introduction analysis theory learning social human natural physical applied') n,
         regexp_split_to_table(terms, '\s+') term, unnest(ARRAY[term, term || 's']) form
$$;

-- Common titles, given names and surnames from many countries, without those that are ordinary English words.
-- A column of names needs to match only in part.
CREATE FUNCTION agentmask._person_names() RETURNS jsonb
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT jsonb_object_agg(name, true) FROM regexp_split_to_table('mr mrs miss dr prof sir herr frau mme
        aaron abdul abdullah abigail adam adrian ahmad ahmed aisha akira alan albert alberto alejandro alessandro alex
        alexander alexandra alexei alfred ali alice alicia allison amanda amelia amina amir amit amy ana anders andre
        andrea andreas andrew andy angela anil anita ann anna anne anthony antonio arjun arthur ashley barbara barry
        ben benjamin bernard beth betty bob bobby boris brad brandon brenda brian bruce bruno bryan camille carl
        carla carlo carlos carmen carol caroline catherine charles charlie cheryl chloe chris christian christina
        christine christopher cindy claire clara claudia colin craig cynthia dan daniel daniela danny dave david
        deborah debra deepak denis denise dennis derek diana diane diego dmitri dmitry donald donna dorothy doug
        douglas dylan eddie eduardo edward elena elizabeth ella ellen emily emma enrique eric erik erin ethan eugene
        eva evelyn fatima felix fernando fiona francesco francis francisco francois frank fred frederick gabriel gary
        george gerald gina giovanni giulia giuseppe gloria gordon graham greg gregory hannah hans harold harry hassan
        heather hector helen henry hiroshi howard hugo hussein ian ibrahim igor ingrid irene irina isaac isabel
        isabella ivan jack jacob jacqueline jacques jake james jamie jane janet jason javier jean jeff jeffrey
        jennifer jenny jens jeremy jerry jesse jessica jill jim jimmy joan joanna joao joe joel johan johann john
        johnny jon jonas jonathan jorge jose joseph josh joshua joyce juan judith judy julia julian julie julio
        justin karen karim karl kate katherine kathleen kathy katie keith kelly ken kenji kenneth kevin kim kimberly
        klaus kumar kyle larry lars laura lauren lawrence leo leon leonard leslie liam linda lisa lori louis louise
        luca lucas lucia lucy luis lukas luke manuel marc marco marcus margaret maria marie marilyn mario marta
        martha martin mary matt matteo matthew maurice megan mehmet melanie melissa mia michael michel michelle
        miguel mike mikhail mohamed mohammad mohammed monica muhammad mustafa nadia nancy natalia natalie natasha
        nathan neil nicholas nick nicolas nicole nikolai nina noah norman olga oliver olivia omar oscar pablo pamela
        paolo patricia patrick paul paula pavel pedro peter phil philip philippe phillip pierre piotr priya rachel
        rafael rahul raj rajesh ralph ramon randy raul ravi raymond rebecca ricardo richard rick rita rob robert
        roberto robin rodney roger ron ronald rosa roy russell ruth ryan sally sam samantha samuel sandra sanjay sara
        sarah scott sean sebastian sergei sergey sergio shannon sharon shawn shirley simon sophia sophie stanley
        stefan stephanie stephen steve steven stuart sunil susan sven takashi tatiana ted teresa terry theresa thomas
        tiffany tim timothy tina todd tom tomas tommy tony tracy travis tyler valerie vanessa veronica victor vijay
        vincent vladimir walter wayne wei wendy william willie wolfgang xavier yan ying yuki yuri yusuf zachary zoe
        adams allen anderson bailey baker bennett campbell carter chen choi clark collins cooper cruz davies davis
        diaz dubois edwards evans fernandez ferrari fischer flores garcia gomez gonzalez gupta harris hernandez
        huang hughes ivanov jackson johnson jones khan kowalski lee lewis li lin liu lopez martinez meyer miller
        mitchell moore morgan morris muller murphy nelson nguyen novak oliveira parker patel perez peterson phillips
        ramirez reyes rivera roberts robinson rodriguez rogers rossi sanchez santos sato schmidt schneider sharma
        silva singh smith stewart sullivan suzuki tanaka taylor thompson torres tran turner wagner walker wang watson
        weber williams wilson wong wright wu yang yilmaz zhang zhao', '\s+') name
$$;
